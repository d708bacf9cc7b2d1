//! The programs' places on interfaces.
//!
//! They are netlink tc filters, which stay when the process dies. A TCX link would take the gate with it.

use aya::programs::LinkOrder;
use aya::programs::TcAttachType::{self, Egress, Ingress};
use aya::programs::tc::{
    NlOptions, SchedClassifierLink, TcAttachOptions, TcHandle, qdisc_add_clsact, qdisc_detach_program,
};
use nix::ifaddrs::getifaddrs;
use nix::net::if_::{if_nameindex, if_nametoindex};

use crate::Error;
use crate::ebpf::failure::Doing;
use crate::ebpf::object::{GATE, Object, RECEIVE};

pub(super) const PRIORITY: u16 = 74;
const HANDLE: TcHandle = TcHandle::new(0, 7400);

/// The interface's index, if it is one that the programs can work on.
pub fn check(name: &str) -> Result<u32, Error> {
    let interfaces = getifaddrs().doing("list the network interfaces")?;
    let link = interfaces
        .filter(|interface| interface.interface_name == name)
        .map(|interface| interface.address.and_then(|address| address.as_link_addr().copied()))
        .next()
        .ok_or_else(|| Error(format!("there is no interface {name:?}. `ip link` lists them")))?;
    let ethernet = link.filter(|link| link.hatype() == libc::ARPHRD_ETHER);
    ethernet
        .map(|link| link.ifindex() as u32)
        .ok_or_else(|| Error(format!("{name} is not an Ethernet interface")))
}

/// The filters that this run has attached.
pub struct Filters {
    priority: u16,
    attached: Vec<Filter>,
}

struct Filter {
    program: &'static str,
    interface: String,
    side: TcAttachType,
    ifindex: Option<u32>,
}

impl Filters {
    /// On one side of an interface, a priority has room for one program. The lowest runs first.
    pub fn new(priority: u16) -> Self {
        Self { priority, attached: Vec::new() }
    }

    pub fn add(
        &mut self,
        object: &mut Object,
        program: &'static str,
        interface: &str,
        side: TcAttachType,
    ) -> Result<(), Error> {
        let ifindex = if_nametoindex(interface).ok();
        attach(object, program, interface, side, self.priority)?;
        self.attached.push(Filter { program, interface: interface.into(), side, ifindex });
        Ok(())
    }

    /// Follows interfaces that were removed and made again, as a bond or a replugged card is.
    pub fn follow(&mut self, object: &mut Object) -> Result<(), Error> {
        for filter in &mut self.attached {
            let ifindex = if_nametoindex(filter.interface.as_str()).ok();
            if ifindex.is_some() && ifindex != filter.ifindex {
                attach(object, filter.program, &filter.interface, filter.side, self.priority)?;
            }
            filter.ifindex = ifindex;
        }
        Ok(())
    }
}

/// Takes the place of an earlier run's filter in one step.
fn attach(
    object: &mut Object,
    name: &str,
    interface: &str,
    side: TcAttachType,
    priority: u16,
) -> Result<(), Error> {
    let action = format_args!("attach {name} to {interface}");
    // It may be there already. If it failed for another reason, so will the filter.
    let _ = qdisc_add_clsact(interface);
    let program = object.program(name)?;
    let options = NlOptions { priority, handle: HANDLE, classid: None };
    let link =
        program.attach_with_options(interface, side, TcAttachOptions::Netlink(options)).or_else(|refusal| {
            match SchedClassifierLink::attached(interface, side, priority, HANDLE, None) {
                Ok(earlier) => program.attach_to_link(earlier).map_err(|_| refusal),
                Err(_) => Err(refusal),
            }
        });
    // Only `detach` ends a filter's life, never the unwinding of a panic.
    std::mem::forget(program.take_link(link.doing(action)?).doing(action)?);
    Ok(())
}

/// For a program that is of no use without this process. Where the kernel has TCX, that is a cheaper hook.
pub fn attach_while_alive(
    object: &mut Object,
    name: &str,
    interface: &str,
    side: TcAttachType,
) -> Result<(), Error> {
    object
        .program(name)?
        .attach(interface, side)
        .map(drop)
        .doing(format_args!("attach {name} to {interface}"))
}

/// Puts a program that has a filter on the cheaper TCX hook too, which runs first and lasts as long as this
/// process. That would bypass other people's filters, so it is only for Tango's own interfaces.
pub(super) fn shortcut(
    object: &mut Object,
    name: &str,
    interface: &str,
    side: TcAttachType,
) -> Result<(), Error> {
    let options = TcAttachOptions::TcxOrder(LinkOrder::default());
    if let Err(error) = object.program(name)?.attach_with_options(interface, side, options) {
        tracing::debug!(%error, "{name} runs from its tc filter, as TCX is not available");
    }
    Ok(())
}

/// Removes Tango's filters from every interface but those named.
pub(super) fn detach(except_receive: &[String], except_gate: &[String]) -> Result<(), Error> {
    for interface in &if_nameindex().doing("list the network interfaces")? {
        let name = interface.name().to_string_lossy().into_owned();
        for (program, side, except) in [(RECEIVE, Ingress, except_receive), (GATE, Egress, except_gate)] {
            if !except.contains(&name) {
                // Most interfaces have none.
                let _ = qdisc_detach_program(&name, side, program);
            }
        }
    }
    Ok(())
}
