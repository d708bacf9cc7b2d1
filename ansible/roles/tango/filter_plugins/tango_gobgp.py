"""GoBGP's config for a gateway."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ansible.errors import AnsibleFilterError
from ansible.utils.vars import merge_hash

# Only the edge's own routes are exported, so that an edge with two providers carries no transit.
OWN_ROUTES = {
    "name": "own",
    "statements": [
        {"conditions": {"bgp-conditions": {"route-type": "local"}}, "actions": {"route-disposition": "accept-route"}}
    ],
}
# Tango fills it, on an edge with tenants. It is always there, so that the first tenant needs no restart of GoBGP.
HOOK = {"name": "tango"}


def _asn(written: object) -> int:
    found = re.fullmatch(r"(?:AS)?\s*([0-9]{1,10})", str(written).strip(), re.IGNORECASE)
    if not found or not 0 < int(found[1]) < 2**32:
        raise AnsibleFilterError(f"{written!r} is not an AS number: write 64500 or AS64500")
    return int(found[1])


def _neighbor(neighbor: Mapping[str, Any]) -> dict[str, Any]:
    address, password = neighbor["address"], neighbor.get("password")
    families = neighbor.get("families") or ["ipv6" if ":" in address else "ipv4"]
    ours = {
        "config": {
            "neighbor-address": address,
            "peer-as": _asn(neighbor["asn"]),
            "auth-password": None if password is None else str(password),
        },
        "afi-safis": [{"config": {"afi-safi-name": f"{family}-unicast"}} for family in families],
    }
    return dict(merge_hash(ours, neighbor.get("gobgp", {})))


def tango_gobgp(neighbors: Sequence[Mapping[str, Any]], asn: object, router_id: object) -> dict[str, Any]:
    if not neighbors:
        raise AnsibleFilterError("tango_bgp needs a provider's router in tango_bgp_neighbors")
    if not re.fullmatch(r"[0-9]+(\.[0-9]+){3}", str(router_id)):
        raise AnsibleFilterError("GoBGP needs a router id: set tango_router_id to an IPv4 address of this gateway")
    return {
        "global": {
            "config": {"as": _asn(asn), "router-id": router_id},
            "apply-policy": {
                "config": {"export-policy-list": ["tango", "own"], "default-export-policy": "reject-route"}
            },
        },
        "policy-definitions": [HOOK, OWN_ROUTES],
        "neighbors": [_neighbor(neighbor) for neighbor in neighbors],
    }


class FilterModule:
    def filters(self) -> dict[str, Callable[..., object]]:
        return {"tango_gobgp": tango_gobgp}
