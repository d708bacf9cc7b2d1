//! Compiles every `.proto` file under this crate with protox, so that building needs no `protoc`.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn main() -> Result<(), Box<dyn Error>> {
    let root = PathBuf::from(env::var("CARGO_MANIFEST_DIR")?);
    println!("cargo::rerun-if-changed={}", root.display());
    let mut files = Vec::new();
    find_protos(&root, &mut files)?;
    files.sort();

    let mut compiler = protox::Compiler::new([&root])?;
    // The debug form of protox's errors is the one with the file and line.
    compiler
        .include_imports(true)
        .include_source_info(true)
        .open_files(&files)
        .map_err(|e| format!("{e:?}"))?;
    fs::write(
        Path::new(&env::var("OUT_DIR")?).join("descriptors.bin"),
        compiler.encode_file_descriptor_set(),
    )?;
    tonic_prost_build::configure()
        // `tango --json` prints these messages as they are.
        .message_attribute(
            ".tango.admin.v1",
            "#[derive(serde::Serialize, serde::Deserialize)] #[serde(default)]",
        )
        .field_attribute(".tango.admin.v1.Explanation.class_name", "#[serde(rename = \"class\")]")
        .btree_map(".tango.admin.v1")
        .compile_fds(compiler.file_descriptor_set())?;
    Ok(())
}

fn find_protos(directory: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(directory)? {
        let path = entry?.path();
        if path.is_dir() {
            find_protos(&path, files)?;
        } else if path.extension().is_some_and(|extension| extension == "proto") {
            files.push(path);
        }
    }
    Ok(())
}
