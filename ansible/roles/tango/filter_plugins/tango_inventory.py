"""From the inventory's variables to edges, their members and their peers."""

import ipaddress
import os
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

from ansible.errors import AnsibleFilterError
from ansible.module_utils.parsing.convert_bool import boolean

Table = Mapping[str, Any]
Edges = Mapping[str, Table]

CLUSTER_PORT = 7401
SECTIONS = {
    "tango_edge": "edge",
    "tango_failover": "failover",
    "tango_steering": "steering",
    "tango_bgp": "bgp",
    "tango_discovery": "discovery",
    "tango_passive": "passive",
    "tango_peers": "peer",
    "tango_classes": "class",
    "tango_transit": "transit",
    "tango_circuits": "circuit",
    "tango_tenants": "tenant",
    "tango_latency": "latency",
}


def _name(name: object, what: str) -> str:
    # Names become file names and arguments on the controller, before `tango check` has seen them.
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]*", name):
        raise AnsibleFilterError(f"{what} is {name!r}: use letters, digits and hyphens")
    return name


def _member(host: str, variables: Table) -> Table:
    address = variables.get("tango_address")
    if address is not None:
        try:
            ip = ipaddress.ip_address(str(address))
        except ValueError:
            raise AnsibleFilterError(f"{host}'s tango_address, {address!r}, is not an IP address") from None
        port = variables.get("tango_cluster_port", CLUSTER_PORT)
        address = f"[{ip}]:{port}" if ip.version == 6 else f"{ip}:{port}"
    return {
        "host": host,
        "name": _name(variables.get("tango_name", host), f"{host}'s tango_name"),
        "address": address,
        "witness": boolean(variables.get("tango_witness", False)),
    }


def tango_edges(hosts: Iterable[str], hostvars: Mapping[str, Table]) -> Edges:
    """By each edge's name: its `members`, and its `shared` sections as the inventory gives them."""
    edges: dict[str, dict[str, Any]] = {}
    for host in hosts:
        variables = hostvars[host]
        name = _name(variables.get("tango_edge", {}).get("name"), f"the name in {host}'s tango_edge")
        edge = edges.setdefault(name, {"members": [], "shared": None})
        member = _member(host, variables)
        edge["members"].append(member)
        if member["witness"]:
            continue
        shared = {section: variables[key] for key, section in SECTIONS.items() if key in variables}
        edge["shared"] = edge["shared"] or shared
        for key, section in SECTIONS.items():
            if shared.get(section) != edge["shared"].get(section):
                raise AnsibleFilterError(f"{host}'s {key} differs from the rest of edge {name}: set it for the group")
    for name, edge in edges.items():
        if not edge["shared"]:
            raise AnsibleFilterError(f"edge {name} has only witnesses: add a gateway")
        for member in edge["members"]:
            if len(edge["members"]) > 1 and not member["address"]:
                raise AnsibleFilterError(f"{member['host']} needs a tango_address, as edge {name} has several members")
        edge["shared"].setdefault("peer", [{"name": other} for other in edges if other != name])
    return edges


def tango_shared(edges: Edges, name: str, keys_dir: str) -> Table:
    """An edge's shared sections, with all that the inventory knows of its peers filled in."""

    def complete(peer: Table) -> Table:
        if peer.get("name") not in edges:
            return peer
        theirs = edges[peer["name"]]["shared"]["edge"]
        with open(os.path.join(os.path.expanduser(keys_dir), peer["name"], "identity.pub"), encoding="utf-8") as file:
            known = {"name": peer["name"], "public_key": file.read().strip()}
        return {**known, **{key: theirs.get(key) for key in ("prefixes", "endpoints", "port")}, **peer}

    shared = edges[name]["shared"]
    return {**shared, "peer": [complete(peer) for peer in shared["peer"]]}


def tango_partners(edges: Edges, name: str, hosts: Collection[str]) -> list[str]:
    """The peers that must answer once `hosts` are configured: those wholly among them that list this edge too."""

    def lists(edge: str, other: str) -> bool:
        return any(peer.get("name") == other for peer in edges[edge]["shared"]["peer"])

    whole = (other for other, edge in edges.items() if all(member["host"] in hosts for member in edge["members"]))
    return [other for other in whole if lists(name, other) and lists(other, name)]


class FilterModule:
    def filters(self) -> dict[str, Callable[..., object]]:
        return {"tango_edges": tango_edges, "tango_shared": tango_shared, "tango_partners": tango_partners}
