//! Past a limit the refusal comes in little memory, and before anything large is written.

use std::path::Path;
use std::process::Command;

use serde_json::json;

use super::formats::{gzip, meta, npy, tar, xz, zip};
use crate::common::{assert_says, text};

/// The message of a wrong call, made with 512 MiB of address space and files of 1 MiB at most.
fn refusal(folder: &Path, args: &str) -> String {
    let script = format!("ulimit -v 524288; ulimit -f 2048; exec \"$0\" {args}");
    let mut shell = Command::new("sh");
    shell.current_dir(folder).args(["-c", &script, env!("CARGO_BIN_EXE_fullframe")]);
    let output = shell.output().unwrap();
    assert_eq!(output.status.code(), Some(2), "{args}\n{}", text(&output.stderr));
    text(&output.stderr)
}

/// The start of a tar whose one member is `size` zeros.
fn tar_of_zeros(name: &str, size: u64) -> Vec<u8> {
    let mut header = tar::Header::new_gnu();
    header.set_path(name).unwrap();
    header.set_size(size);
    if name == "long-name" {
        header.set_entry_type(tar::EntryType::GNULongName);
    }
    header.set_cksum();
    header.as_bytes().to_vec()
}

#[test]
fn archive_bombs() {
    let folder = tempfile::tempdir().unwrap();
    // Both compressors allow streams to be joined.
    let bomb = |pack: fn(&[u8]) -> Vec<u8>, name: &str| {
        [pack(&tar_of_zeros(name, 1 << 30)), pack(&vec![0; 1 << 20]).repeat(1024)].concat()
    };
    let mut lying_zip = zip(&[("a.sigmf-data", &[0; 4096])], true);
    let entry = lying_zip.windows(4).position(|bytes| bytes == b"PK\x01\x02").unwrap();
    lying_zip[entry + 24..entry + 28].copy_from_slice(&(3u32 << 30).to_le_bytes());
    let mut wide_xz = xz(&tar(&[]));
    let filter = wide_xz.windows(2).position(|bytes| bytes == [0x21, 1]).unwrap();
    wide_xz[filter + 2] = 40;
    let names: Vec<String> = (0..5000).map(|count| count.to_string()).collect();
    let crowd: Vec<(&str, &[u8])> = names.iter().map(|name| (name.as_str(), &[][..])).collect();
    for (name, bytes, says) in [
        ("a.sigmf.gz", bomb(gzip, "a.sigmf-data"), "limit of 256 MiB"),
        ("a.sigmf.xz", bomb(xz, "a.sigmf-data"), "limit of 256 MiB"),
        ("b.sigmf.gz", bomb(gzip, "a.sigmf-meta"), "limit of 32 MiB"),
        ("c.sigmf.gz", bomb(gzip, "long-name"), "tar header"),
        ("a.sigmf.zip", lying_zip, "limit of 256 MiB"),
        ("b.sigmf.xz", wide_xz, "dictionary"),
        ("a.sigmf", tar(&crowd), "limit of 4096 members"),
    ] {
        std::fs::write(folder.path().join(name), bytes).unwrap();
        assert_says(&refusal(folder.path(), &format!("info {name}")), &[says]);
    }
}

#[test]
fn oversized_metadata_and_headers() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, bytes: &[u8]| std::fs::write(folder.path().join(name), bytes).unwrap();
    std::fs::File::create(folder.path().join("huge.sigmf-meta")).unwrap().set_len(8 << 30).unwrap();
    let global = |value: String| format!("{{\"global\": {{\"x\": {value}}}}}");
    write("many.sigmf-meta", global(format!("[{}0]", "0,".repeat(3_000_000))).as_bytes());
    write("maps.sigmf-meta", global(format!("[{}0]", "{\"a\":0},".repeat(990_000))).as_bytes());
    write("deep.sigmf-meta", global("[".repeat(100_000)).as_bytes());
    let mut wide = meta("ci8");
    wide["global"]["core:num_channels"] = json!(1u64 << 40);
    write("wide.sigmf-meta", wide.to_string().as_bytes());
    write("a.npy", &npy("<c8", &[1 << 40, 1 << 40], false, &[0; 64]));
    write("b.npy", b"\x93NUMPY\x02\x00\xFF\xFF\xFF\xFF{");
    for (name, says) in [
        ("huge", "limit of 32 MiB"),
        ("many", "limit of"),
        ("maps", "limit of"),
        ("deep", "recursion limit"),
        ("wide", "from 1 to 256"),
        ("a.npy", "impossibly large"),
        ("b.npy", "impossibly long"),
    ] {
        assert_says(&refusal(folder.path(), &format!("info {name}")), &[says]);
    }
}

#[test]
fn oversized_frames_regions_and_text_files() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, text: String| std::fs::write(folder.path().join(name), text).unwrap();
    write("a.cf32", "\0".repeat(64));
    write("blocks.toml", (0..200).map(|count| format!("[blocks.b{count}]\n")).collect());
    write("crowd.toml", "[[scatterer]]\nrange_m = 1\nsnr_db = 0\n".repeat(2000));
    write("deep.toml", format!("blocks = {}", "[".repeat(100_000)));
    let replay = "replay a.cf32 --tx a.cf32 --sample-rate 1M --center-freq 1G";
    for (args, says) in [
        (format!("{replay} --subcarriers 1e9"), "65536"),
        (format!("{replay} --subcarriers 65536 --symbols 16384"), "8388608"),
        ("run demo --integrate 1000000".into(), "frames"),
        (format!("run demo {}", "--roi 1,1,1,1 ".repeat(300)), "limit of 256"),
        ("check blocks.toml".into(), "limit of 128 blocks"),
        ("check demo --set channel.scene=crowd.toml".into(), "1024"),
        ("check deep.toml".into(), "not valid TOML"),
        ("check /dev/zero".into(), "limit of 1 MiB"),
        ("run demo --design /dev/zero".into(), "limit of 32 MiB"),
    ] {
        assert_says(&refusal(folder.path(), &args), &[says]);
    }
}
