//! Takes lenders' connections. It listens on the tunnel device alone, so each comes from the peer that it
//! says.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};

use crate::{BACKBONE_PORT, TUNNEL};

pub(super) struct Door(TcpListener);

impl Door {
    pub(super) fn open(with_ipv6: bool) -> io::Result<Self> {
        let any = if with_ipv6 { IpAddr::from(Ipv6Addr::UNSPECIFIED) } else { Ipv4Addr::UNSPECIFIED.into() };
        let address = SocketAddr::new(any, BACKBONE_PORT);
        let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
        if with_ipv6 {
            socket.set_only_v6(false)?;
        }
        socket.set_reuse_address(true)?;
        socket.bind_device(Some(TUNNEL.as_bytes()))?;
        socket.bind(&address.into())?;
        socket.listen(16)?;
        TcpListener::from_std(socket.into()).map(Self)
    }

    pub(super) async fn accept(&self) -> io::Result<(TcpStream, IpAddr)> {
        self.0.accept().await.map(|(stream, from)| (stream, from.ip().to_canonical()))
    }
}
