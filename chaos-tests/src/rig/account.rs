//! Where every member stood when a run ended, for whoever has to find out why it failed.

use serde_json::Value;
use tango_lab::Lab;
use tango_lab::process::log_tail;
use tango_lab::status::Status;

pub(super) fn of(lab: &Lab) -> String {
    let member = |name: String| {
        let status = if lab.is_frozen(&name) {
            "it is frozen".to_owned()
        } else {
            lab.status(&name).map_or_else(|error| format!("{error:#}"), |status| standing(&status))
        };
        format!("---- {name}: {status}\nits log ends:\n{}\n", log_tail(&lab.log_path(&name)))
    };
    lab.topology().daemons().into_iter().map(member).collect()
}

fn standing(status: &Status) -> String {
    let field = |name| status.more.get(name).unwrap_or(&Value::Null);
    let counters = field("counters").as_object().into_iter().flatten().filter(|(_, count)| **count != 0);
    let counters: Vec<_> = counters.map(|(name, count)| format!("{name} {count}")).collect();
    let mut lines = vec![
        format!("active {:?}, tenure {}, alarms {}", status.active, status.tenure, field("alarms")),
        format!("counters: {}", counters.join(", ")),
    ];
    for peer in &status.peers {
        let riding = peer.path_of("default").ok().map(|path| path.id);
        lines.push(format!("to {}, on path {riding:?}:", peer.name));
        lines.extend(peer.outbound.iter().map(|path| {
            format!("  path {} {}, {:.0?} ms, loss {:.2?}", path.id, path.state, path.delay_ms, path.loss)
        }));
    }
    lines.join("\n")
}
