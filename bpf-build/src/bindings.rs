//! Translates bpf/abi.h, line by line. bindgen would need libclang on every build machine, and would not
//! make the words that both sides touch atomic.
//!
//! `repr(C)` gives both languages one layout. A line that is not understood fails the build.

pub(crate) fn translate(header: &str) -> Result<String, String> {
    let mut lines = header.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with("//"));
    let mut rust = String::new();
    while let Some(line) = lines.next() {
        let body = lines.by_ref().take_while(|line| *line != "};");
        rust += &match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["#pragma" | "#include" | "typedef", ..] => continue,
            ["#define", name, value] => format!("pub(crate) const {name}: usize = {value};\n"),
            ["enum", name, "{"] => enumeration(name, body),
            ["struct", name, "{"] => structure(name, body)?,
            _ => return Err(unknown(line)),
        };
    }
    Ok(rust)
}

fn enumeration<'a>(name: &str, body: impl Iterator<Item = &'a str>) -> String {
    let members: Vec<_> = body.map(|line| line.trim_end_matches(',')).collect();
    let names: Vec<_> = members.iter().map(|member| member.to_lowercase()).collect();
    let constants =
        members.iter().enumerate().map(|(n, member)| format!("pub(crate) const {member}: u32 = {n};\n"));
    let list = format!("pub(crate) const {}_NAMES: &[&str] = &{names:?};\n", name.to_uppercase());
    constants.chain([list]).collect()
}

fn structure<'a>(name: &str, body: impl Iterator<Item = &'a str>) -> Result<String, String> {
    let fields = body.map(|line| field(line).ok_or_else(|| unknown(line))).collect::<Result<String, _>>()?;
    let name = camel_case(name);
    let definition = format!("#[repr(C)]\npub(crate) struct {name} {{\n{fields}}}\n");
    Ok(if fields.contains("AtomicU64") {
        definition
    } else {
        // Deriving Pod proves that there is no padding, which is all that aya's own marker asks.
        format!(
            "#[derive(Clone, Copy, PartialEq, Eq, bytemuck::Pod, bytemuck::Zeroable)]\n{definition}\
             unsafe impl aya::Pod for {name} {{}}\n"
        )
    })
}

fn field(line: &str) -> Option<String> {
    let (c_type, declarator) = line.strip_suffix(';')?.rsplit_once(' ')?;
    let element = match c_type {
        "__u8" => "u8".into(),
        "__u16" | "__be16" => "u16".into(),
        "__u32" | "__be32" | "struct bpf_spin_lock" => "u32".into(),
        "__u64" => "u64".into(),
        "__s64" => "i64".into(),
        "live_u64" => "std::sync::atomic::AtomicU64".into(),
        other => camel_case(other.strip_prefix("struct ")?),
    };
    let mut parts = declarator.split('[');
    let name = parts.next()?;
    let rust_type = parts.rev().fold(element, |inner, length| format!("[{inner}; {length}"));
    Some(format!("    pub(crate) {name}: {rust_type},\n"))
}

fn camel_case(name: &str) -> String {
    name.split('_')
        .flat_map(|word| word.split_at_checked(1))
        .map(|(head, tail)| head.to_uppercase() + tail)
        .collect()
}

fn unknown(line: &str) -> String {
    format!("bpf/abi.h: cannot translate `{line}`")
}
