"""Judges the registered result of `tango status --json`."""

import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any

Json = Mapping[str, Any]


def _carrying(status: Json) -> list[str]:
    return [
        peer["name"]
        for peer in status["peers"]
        if peer.get("session") and any(path["state"] == "up" for path in peer["outbound"])
    ]


def tango_standard(result: Json) -> Json:
    """What must hold again after a restart. A peer that is down already doesn't hold up maintenance."""
    status = json.loads(result["stdout"])
    return {"peers": _carrying(status), "healthy": status["healthy"]}


def tango_troubles(result: Json, standard: Json) -> list[str]:
    """Why the edge is not whole, or falls short of `standard`: its `peers`, and if `healthy`, no alarm at all."""
    if result.get("rc") != 0:
        return [result.get("stderr") or result.get("msg") or "the daemon doesn't answer"]
    status = json.loads(result["stdout"])
    troubles = [f"no path to {peer} is up" for peer in standard.get("peers", []) if peer not in _carrying(status)]
    if not status["quorum"] or not status["live"]:
        troubles.append("no gateway is active with a quorum")
    for member in status["members"]:
        if member["state"] != "up" or member.get("unfit") or not member["voter"]:
            troubles.append(f"{member['name']} is not a fit, voting member")
    if standard.get("healthy") and not status["healthy"]:
        troubles.append("the edge was healthy and no longer is")
    return troubles and [*troubles, *status["alarms"]]


def tango_sponsors(results: Iterable[Json]) -> list[Json]:
    """Of a loop over hosts: the `host` and `status` of each that answered with a quorum."""
    answered = (result for result in results if result.get("rc") == 0)
    answers = ({"host": result["item"], "status": json.loads(result["stdout"])} for result in answered)
    return [answer for answer in answers if answer["status"]["quorum"]]


class FilterModule:
    def filters(self) -> dict[str, Callable[..., object]]:
        return {"tango_standard": tango_standard, "tango_troubles": tango_troubles, "tango_sponsors": tango_sponsors}
