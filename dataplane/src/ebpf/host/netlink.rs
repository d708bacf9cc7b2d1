//! Blocking rtnetlink.

use std::io;

use rtnetlink::packet_core::{
    NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_EXCL, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkMessage,
    NetlinkPayload,
};
use rtnetlink::packet_route::RouteNetlinkMessage as Message;
use rtnetlink::sys::protocols::NETLINK_ROUTE;
use rtnetlink::sys::{Socket, SocketAddr};

pub struct Netlink {
    socket: Socket,
    sequence: u32,
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        // Lets a dump ask for one table, on a router whose others may hold the whole Internet.
        socket.set_netlink_get_strict_chk(true)?;
        Ok(Self { socket, sequence: 0 })
    }

    pub fn create(&mut self, message: Message) -> io::Result<()> {
        self.exchange(message, NLM_F_ACK | NLM_F_CREATE | NLM_F_EXCL).map(drop)
    }

    pub fn replace(&mut self, message: Message) -> io::Result<()> {
        self.exchange(message, NLM_F_ACK | NLM_F_CREATE | NLM_F_REPLACE).map(drop)
    }

    pub fn change(&mut self, message: Message) -> io::Result<()> {
        self.exchange(message, NLM_F_ACK).map(drop)
    }

    /// What is already gone is no error.
    pub fn delete(&mut self, message: Message) -> io::Result<()> {
        match self.change(message) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::ESRCH | libc::ENOENT | libc::ENODEV)) => {
                Ok(())
            }
            result => result,
        }
    }

    /// For a request that has one answer, such as the lookup of a route.
    pub fn ask(&mut self, message: Message) -> io::Result<Option<Message>> {
        Ok(self.exchange(message, NLM_F_ACK)?.pop())
    }

    pub fn dump(&mut self, message: Message) -> io::Result<Vec<Message>> {
        self.exchange(message, NLM_F_DUMP)
    }

    fn exchange(&mut self, message: Message, flags: u16) -> io::Result<Vec<Message>> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | flags;
        request.header.sequence_number = self.sequence;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.socket.send(&bytes, 0)?;

        let mut replies = Vec::new();
        loop {
            let datagram = match self.socket.recv_from_full() {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                received => received?.0,
            };
            for reply in split(&datagram).filter(|reply| reply.header.sequence_number == self.sequence) {
                match reply.payload {
                    NetlinkPayload::InnerMessage(message) => replies.push(message),
                    NetlinkPayload::Error(error) if error.code.is_some() => return Err(error.to_io()),
                    NetlinkPayload::Error(_) | NetlinkPayload::Done(_) => return Ok(replies),
                    _ => {}
                }
            }
        }
    }
}

/// Leaves out what doesn't parse, which is other people's links and rules from a newer kernel.
pub(crate) fn split(mut datagram: &[u8]) -> impl Iterator<Item = NetlinkMessage<Message>> {
    let raw = std::iter::from_fn(move || {
        let length = u32::from_ne_bytes(*datagram.first_chunk()?) as usize;
        let message = datagram.get(..length).filter(|message| !message.is_empty())?;
        datagram = datagram.get(length.next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    });
    raw.filter_map(|message| NetlinkMessage::deserialize(message).ok())
}

/// Tells when the host's links, addresses or rules change.
pub struct Changes(Socket);

impl Changes {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        use libc::{
            RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_RULE, RTNLGRP_IPV6_IFADDR, RTNLGRP_IPV6_RULE, RTNLGRP_LINK,
        };
        for group in
            [RTNLGRP_LINK, RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV6_IFADDR, RTNLGRP_IPV4_RULE, RTNLGRP_IPV6_RULE]
        {
            socket.add_membership(group)?;
        }
        Ok(Self(socket))
    }

    /// `None` if nothing has changed since the last call, or else whether one of `links` may have.
    pub fn take(&mut self, links: &[u32]) -> Option<bool> {
        let mut concerned = None;
        loop {
            let touched = match self.0.recv_from_full() {
                Ok((datagram, _)) => split(&datagram).any(|message| match message.payload {
                    NetlinkPayload::InnerMessage(Message::NewLink(link) | Message::DelLink(link)) => {
                        links.contains(&link.header.index)
                    }
                    _ => false,
                }),
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => true,
                Err(_) => return concerned,
            };
            concerned = Some(touched || concerned == Some(true));
        }
    }
}
