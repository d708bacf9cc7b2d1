use std::time::Duration;

use super::*;

const EDGES: &str = "[[edge]]\nname = 'x'\nasn = 10\n[[edge]]\nname = 'y'\nasn = 20\n";
const LINKS: &str =
    "[[link]]\nprovider = 'as1'\ncustomer = 'x'\n[[link]]\nprovider = 'as1'\ncustomer = 'y'\n";

fn complaint(text: &str) -> String {
    format!("{:#}", Topology::parse(text).unwrap_err())
}

#[test]
fn every_built_in_topology_is_valid_and_survives_storage() {
    for (name, _) in BUILT_IN {
        let stored = serde_json::to_string(&Topology::built_in(name).unwrap()).unwrap();
        let again: Topology = serde_json::from_str(&stored).unwrap();
        assert_eq!(serde_json::to_string(&again).unwrap(), stored);
    }
}

#[test]
fn each_mistake_gets_its_line_and_cause() {
    for (extra, line, cause) in [
        ("delay = 15", "line 13", "a number and a unit"),
        ("loss = '101%'", "line 13", "not a loss rate"),
        ("dealy = '1ms'", "line 13", "unknown field `dealy`"),
        ("mtu = 500", "line 13", "from 1280"),
        ("[[link]]\nprovider = 'as2'", "line 13", "needs `provider` and `customer`"),
        ("[[link]]\npeers = ['as1', 'as1']", "line 14", "itself"),
        ("[[link]]\npeers = ['as1', 'z']", "line 14", "neither an edge nor"),
        ("[[link]]\npeers = ['as1', 'as10']", "line 14", "is edge x"),
        ("[[link]]\nprovider = 'x'\ncustomer = 'as2'", "line 14", "only be a `customer`"),
        ("[[link]]\npeers = ['as1', 'as2']\n[[link]]\npeers = ['as2', 'as1']", "line 15", "parallel = true"),
        ("[[edge]]\nname = 'x1'\nasn = 30", "line 14", "already uses the name x1"),
        ("[[edge]]\nname = 'a b'\nasn = 30", "line 14", "can't name an edge"),
        ("[[edge]]\nname = 'z'\nasn = 10", "line 15", "has AS 10 too"),
        ("[[edge]]\nname = 'z'\nasn = 30\ngateways = 0", "line 14", "needs 1 to 8 gateways"),
        ("[[edge]]\nname = 'z'\nasn = 30\ngateways = 2\ntango = false", "line 14", "has one gateway"),
        ("[[edge]]\nname = 'z'\nasn = 30", "line 14", "has no provider"),
        ("[[edge]]\nname = 'z'\nasn = 30\n[[link]]\nprovider = 'as2'\ncustomer = 'z'", "line 14", "no route"),
        ("[[as]]\nname = 'as9'", "line 14", "no link names"),
    ] {
        let complaint = complaint(&format!("{EDGES}{LINKS}{extra}"));
        assert!(complaint.contains(line) && complaint.contains(cause), "{extra}: {complaint}");
    }
    assert!(complaint("").contains("at least two"));
    let cycle = "[[link]]\nprovider = 'as1'\ncustomer = 'as2'\n[[link]]\nprovider = 'as2'\ncustomer = 'as3'\n\
                 [[link]]\nprovider = 'as3'\ncustomer = 'as1'";
    assert!(complaint(&format!("{EDGES}{LINKS}{cycle}")).contains("cycle"));
}

#[test]
fn a_tofino_edge_is_told_what_it_needs() {
    let text = |top, edge| format!("{top}\n{EDGES}{edge}\n{LINKS}");
    let (book, tofino) = ("signing = 'book'", "dataplane = 'tofino'\nbgp = false");
    let edges = Topology::parse(&text(book, tofino)).unwrap().edges;
    assert_eq!([edges[0].has_chip(0), edges[1].has_chip(0), edges[1].has_chip(1)], [false, true, false]);
    for (top, edge, line, cause) in [
        ("", tofino, "line 6", "signing = \"book\""),
        (book, "dataplane = 'tofino'", "line 6", "bgp = false"),
        (book, "dataplane = 'p4'", "line 8", "`ebpf` or `tofino`"),
    ] {
        let complaint = complaint(&text(top, edge));
        assert!(complaint.contains(line) && complaint.contains(cause), "{edge}: {complaint}");
    }
}

#[test]
fn the_reverse_delay_applies_from_the_customer() {
    let topology = Topology::parse(&format!("{EDGES}{LINKS}delay = '1.5ms'\nreverse_delay = '7ms'")).unwrap();
    let delay = |from, to| {
        let (link, side) = topology.between(from, to)[0];
        topology.links[link].impairments[side].delay
    };
    assert_eq!(delay("as1", "y"), Duration::from_micros(1500));
    assert_eq!(delay("y", "as1"), Duration::from_millis(7));
}

#[test]
fn files_from_windows_editors_read_the_same() {
    let windows = format!("\u{feff}{}", EDGES.replace('\n', "\r\n"));
    let little: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let big: Vec<u8> = windows.encode_utf16().flat_map(u16::to_be_bytes).collect();
    for bytes in [windows.as_bytes(), &little, &big, &little[2..], &big[2..]] {
        assert_eq!(text::decode(bytes).unwrap(), EDGES);
    }
    assert!(text::decode(b"#\n# caf\xe9").unwrap_err().to_string().contains("line 2 is not valid UTF-8"));
}

#[test]
fn an_override_reaches_every_peer_and_keeps_other_keys() {
    let mut base: Table = "edge = {a = 1, b = 2}\npeer = [{n = 1}, {n = 2}]".parse().unwrap();
    merge(&mut base, &"edge.b = 3\npeer.port = 9".parse().unwrap());
    assert_eq!(base, "edge = {a = 1, b = 3}\npeer = [{n = 1, port = 9}, {n = 2, port = 9}]".parse().unwrap());
}
