"""Drives the gateway that api.rs starts in the working directory, using only generated code."""

import pathlib
import sys

import grpc
from tango.admin.v1 import admin_pb2 as api
from tango.admin.v1.admin_pb2_grpc import AdminStub

Code = grpc.StatusCode
ADDRESS = "127.0.0.1:7402"
READS = ("Get", "List", "Watch", "Explain")


def remote(client=None):
    def read(name):
        return pathlib.Path(name).read_bytes()

    identity = [read(f"{client}.key"), read(f"{client}.pem")] if client else []
    credentials = grpc.ssl_channel_credentials(read("ca.pem"), *identity)
    return grpc.secure_channel(ADDRESS, credentials, [("grpc.ssl_target_name_override", "x")])


def outcome(call, request):
    try:
        call(request, timeout=30)
        return Code.OK
    except grpc.RpcError as error:
        return error.code()


local = grpc.insecure_channel("unix:state/admin.sock", [("grpc.default_authority", "localhost")])
reading = remote("monitor")
admin, reader = AdminStub(remote("alice")), AdminStub(reading)
assert AdminStub(local).GetStatus(api.GetStatusRequest()).is_active

events = reader.WatchEvents(api.WatchEventsRequest(recent=True, follow=True), timeout=60)
settings = reader.GetSettings(api.GetSettingsRequest())
assert admin.AcceptPeer(api.AcceptPeerRequest(invitation=sys.argv[1])).version == settings.version + 1
assert any("certificate alice: peer accept" in event.message for event in events)
assert [peer.name for peer in reader.ListPeers(api.ListPeersRequest()).peers] == ["y"]
assert reader.Explain(api.Flow(destination="198.18.2.1")).class_name == "default"

stale = api.ApplySettingsRequest(toml=settings.toml, replaces=settings.version)
assert outcome(admin.ApplySettings, stale) == Code.ABORTED
assert outcome(admin.ApplySettings, api.ApplySettingsRequest(toml="[edge")) == Code.INVALID_ARGUMENT
assert outcome(admin.Explain, api.Flow(destination="198.18.2.1", protocol="tcp", port=70000)) == Code.INVALID_ARGUMENT
assert outcome(admin.RemovePeer, api.RemovePeerRequest(name="z")) == Code.NOT_FOUND

# Every method that isn't named as a read must refuse a reader, so that a new one can't forget to.
service = api.DESCRIPTOR.services_by_name["Admin"]
for name in (method.name for method in service.methods if not method.name.startswith(READS)):
    call = reading.unary_unary(f"/{service.full_name}/{name}")
    assert outcome(call, b"") == Code.PERMISSION_DENIED, name
for channel in [remote(), remote("foreign/alice"), grpc.insecure_channel(ADDRESS)]:
    assert outcome(AdminStub(channel).GetStatus, api.GetStatusRequest()) == Code.UNAVAILABLE
assert reader.GetSettings(api.GetSettingsRequest()).version == settings.version + 1

# Debian has no Python package for these two services, so their tiny messages are spelt out.
SERVING, LIST_SERVICES = b"\x08\x01", b"\x3a\x00"
assert local.unary_unary("/grpc.health.v1.Health/Check")(b"") == SERVING
for version in ["v1", "v1alpha"]:
    reflect = local.stream_stream(f"/grpc.reflection.{version}.ServerReflection/ServerReflectionInfo")
    services = next(reflect(iter([LIST_SERVICES])))
    assert b"tango.admin.v1.Admin" in services and b"tango.cluster" not in services
print("done")
