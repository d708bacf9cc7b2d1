//! The replicated documents as a release has stored them. A later one may add fields, and may not lose or change one.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::config::Settings;

#[track_caller]
pub(crate) fn is_read_whole<T: Serialize + DeserializeOwned>(name: &str) {
    let documents: Value = serde_json::from_str(include_str!("../tests/released/documents.json")).unwrap();
    let stored = documents.get(name).unwrap_or_else(|| panic!("there is no document {name}"));
    let read = T::deserialize(stored).unwrap_or_else(|error| panic!("{name} is unreadable: {error}"));
    assert_eq!(within(&json!(read), stored), *stored, "{name}");
}

/// `read`, without the fields that `stored` lacks.
fn within(read: &Value, stored: &Value) -> Value {
    match (read, stored) {
        (Value::Object(read), Value::Object(stored)) => {
            read.iter().filter_map(|(name, field)| Some((name, within(field, stored.get(name)?)))).collect()
        }
        (Value::Array(read), Value::Array(stored)) if read.len() == stored.len() => {
            read.iter().zip(stored).map(|(read, stored)| within(read, stored)).collect()
        }
        _ => read.clone(),
    }
}

#[test]
fn released_documents_are_read_whole() {
    [Settings::DOCUMENT, "file/w1"].into_iter().for_each(is_read_whole::<Settings>);
    is_read_whole::<tango_proto::admin::Audit>("audit");
    is_read_whole::<tango_bgp_adapter::discovery::Record>("bgp");
    is_read_whole::<u32>("bgp/applied/x1");
    is_read_whole::<u64>("passive/key");
    is_read_whole::<tango_passive::control::Record>("passive/slots/198.18.4.0/24");
    is_read_whole::<BTreeMap<String, f64>>("passive/trims");
    is_read_whole::<crate::config::Capacity>("tofino/x1");
    is_read_whole::<tango_tenancy::Record>(crate::tenancy::RECORD);
    is_read_whole::<BTreeMap<String, IpAddr>>("tenancy/addresses/x1");
}
