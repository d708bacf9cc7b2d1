//! Protocol buffers: Tango's own APIs and its subsets of outside ones.
//!
//! The build compiles every `.proto` file under this crate. Each package gets one line below.

/// Makes a module of one package's generated code.
macro_rules! include_proto {
    ($module:ident, $package:tt) => {
        #[doc = concat!("The package `", $package, "`.")]
        #[allow(clippy::all, unreachable_pub, reason = "generated")]
        pub mod $module {
            tonic::include_proto!($package);
        }
    };
}

include_proto!(admin, "tango.admin.v1");
include_proto!(bfruntime, "bfrt_proto");
include_proto!(cluster, "tango.cluster.v1");
include_proto!(gobgp, "apipb");
include_proto!(peer, "tango.peer.v1");

/// Every package as an encoded `FileDescriptorSet`, with its imports and comments.
pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");
