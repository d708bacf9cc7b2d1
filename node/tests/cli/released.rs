//! What programs may rely on. Each file in `tests/released/` lists one interface, and no line ever leaves it.

use std::collections::BTreeSet;
use std::{env, fs};

use prost::Message;
use prost_types::{DescriptorProto, EnumDescriptorProto, FileDescriptorSet};
use tango_node::daemon::Event;

use crate::surface;

/// `TANGO_RELEASE=1` adds new lines to the file. Nothing removes one.
#[track_caller]
fn is_kept(file: &str, lines: impl IntoIterator<Item = String>) {
    let path = format!("{}/tests/released/{file}", env!("CARGO_MANIFEST_DIR"));
    let released: BTreeSet<_> = fs::read_to_string(&path).unwrap().lines().map(String::from).collect();
    let present: BTreeSet<_> = lines.into_iter().collect();
    let gone: Vec<_> = released.difference(&present).collect();
    assert!(gone.is_empty(), "programs rely on these, which are gone or changed: {gone:#?}");
    if env::var_os("TANGO_RELEASE").is_some() {
        return fs::write(path, present.iter().map(|line| format!("{line}\n")).collect::<String>()).unwrap();
    }
    let new: Vec<_> = present.difference(&released).collect();
    assert!(new.is_empty(), "if these names will do for good, run this test with TANGO_RELEASE=1: {new:#?}");
}

#[test]
fn commands_keep_their_options_and_require_nothing_more() {
    let lines = surface::commands().into_iter().flat_map(|(words, command)| {
        let options = command.options.iter().map(|option| format!("{words} takes {option}"));
        options.chain([format!("{words} requires {:?}", command.required)]).collect::<Vec<_>>()
    });
    is_kept("commands.txt", lines);
}

#[test]
fn settings_keep_their_names() {
    let lines = surface::settings()
        .into_iter()
        .flat_map(|(heading, keys)| keys.into_iter().map(move |key| format!("{heading} {key}")));
    is_kept("settings.txt", lines);
}

#[test]
fn events_keep_their_kinds() {
    is_kept("events.txt", Event::CHANGES.iter().chain(Event::OTHERS).map(|&kind| kind.into()));
}

/// `--json` prints the admin messages, so their fields' names count as much as their numbers.
#[test]
fn messages_keep_their_fields_and_services_their_methods() {
    let files = FileDescriptorSet::decode(tango_proto::DESCRIPTORS).unwrap().file;
    let mut lines = Vec::new();
    for file in files.iter().filter(|file| file.package().starts_with("tango.")) {
        describe(file.package(), &file.message_type, &file.enum_type, &mut lines);
        for service in &file.service {
            lines.extend(service.method.iter().map(|method| {
                let stream = |is: bool| if is { "stream " } else { "" };
                format!(
                    "{}.{}/{} takes {}{} and returns {}{}",
                    file.package(),
                    service.name(),
                    method.name(),
                    stream(method.client_streaming()),
                    method.input_type(),
                    stream(method.server_streaming()),
                    method.output_type(),
                )
            }));
        }
    }
    is_kept("protobuf.txt", lines);
}

fn describe(
    scope: &str,
    messages: &[DescriptorProto],
    enums: &[EnumDescriptorProto],
    lines: &mut Vec<String>,
) {
    for message in messages {
        let scope = format!("{scope}.{}", message.name());
        lines.extend(message.field.iter().map(|field| {
            let kind = field.type_name.clone().unwrap_or(format!("{:?}", field.r#type()));
            let presence = if field.oneof_index.is_some() { ", may be unset" } else { "" };
            format!("{scope}.{} = {}: {:?} {kind}{presence}", field.name(), field.number(), field.label())
        }));
        describe(&scope, &message.nested_type, &message.enum_type, lines);
    }
    for EnumDescriptorProto { name, value, .. } in enums {
        let name = name.as_deref().unwrap();
        lines.extend(
            value.iter().map(|value| format!("{scope}.{name}.{} = {}", value.name(), value.number())),
        );
    }
}
