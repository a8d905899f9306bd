//! Which existing file an output may replace, and how it takes that file's place.
//!
//! Running a command again replaces the results of its last run. Any other file at that path may be
//! the user's only copy, and is kept unless they give `--force`. Either way the old file stays until the
//! new one has content.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use tempfile::TempPath;

use super::npy_header::{self, Layout};
use crate::design::Design;
use crate::error::require;
use crate::{Error, Result, limits, text};

/// A kind of result, by which a later run knows that it may replace a file.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    /// Samples, a payload or a measurement. It cannot be made again, so only `--force` replaces it.
    Irreplaceable,
    Array(Layout),
    Design,
    /// A PNG file with this `Software` text.
    Picture(&'static str),
    /// Text that starts like this.
    Text(&'static str),
    Summary,
    /// A file with this CRC-32.
    Unchanged(u32),
}

impl Kind {
    fn describes(self, path: &Path) -> io::Result<bool> {
        let length = if matches!(self, Self::Unchanged(_)) { limits::METADATA_BYTES } else { 1024 };
        let mut head = Vec::new();
        File::open(path)?.take(length).read_to_end(&mut head)?;
        let has = |part: String| head.windows(part.len()).any(|own| own == part.as_bytes());
        Ok(head.is_empty()
            || match self {
                Self::Irreplaceable => false,
                Self::Array(layout) => npy_header::is_own(&head, layout),
                Self::Design => text::read(path, limits::METADATA_BYTES)
                    .is_ok_and(|json| Design::from_json(&json).is_ok()),
                Self::Picture(software) => {
                    let length = ("Software\0".len() + software.len()) as u8 as char;
                    head.starts_with(b"\x89PNG") && has(format!("{length}tEXtSoftware\0{software}"))
                }
                Self::Text(start) => head.starts_with(start.as_bytes()),
                Self::Summary => {
                    head.starts_with(b"{\n  \"frames\": ")
                        && has("\n  \"realtime_factor\": ".into())
                }
                Self::Unchanged(sum) => crc32fast::hash(&head) == sum,
            })
    }
}

/// Fails unless a result of this kind can be written to `path`. It changes nothing.
pub(crate) fn check_output(path: &Path, kind: Kind, overwrite: bool) -> Result<()> {
    let shown = path.display();
    require!(
        !path.is_dir() && !path.to_string_lossy().ends_with(std::path::is_separator),
        "{shown} is a folder; name a file inside it"
    );
    if is_sink(path) {
        return Ok(());
    }
    require!(
        !matches!(kind, Kind::Picture(_))
            || path.extension().is_none_or(|end| end.eq_ignore_ascii_case("png")),
        "the plot is a PNG, so it cannot be called {shown}; end its name in .png"
    );
    if let Ok(existing) = path.metadata() {
        require!(
            overwrite || kind.describes(path).unwrap_or(false),
            "{shown} already exists{}; choose another name, or replace it with --force",
            if kind == Kind::Irreplaceable {
                ""
            } else {
                " and is not an earlier result of this kind"
            }
        );
        require!(!existing.permissions().readonly(), "{shown} is read-only; choose another name");
    }
    tempfile::tempfile_in(folder_of(&resolve(path)))
        .map(drop)
        .map_err(|error| uncreatable(path, &error))
}

/// An output that is written beside its path, and takes that name when it is published.
#[derive(Debug)]
pub(crate) struct Draft {
    pub(crate) file: File,
    pub(crate) path: PathBuf,
    /// It is removed unless it is published. A pipe or a device has none.
    temporary: Option<TempPath>,
}

impl Draft {
    /// Opening a named pipe waits for its reader.
    pub(crate) fn create(path: &Path) -> Result<Self> {
        let create = || {
            if is_sink(path) {
                return Ok((open_sink(path)?, None));
            }
            // Made with `create_new` to get the usual permissions, and not a temporary file's.
            let made = tempfile::Builder::new()
                .prefix(".fullframe-")
                .make_in(folder_of(&resolve(path)), |own| File::create_new(own))?;
            if let Ok(old) = path.metadata() {
                made.as_file().set_permissions(old.permissions())?;
            }
            let (file, temporary) = made.into_parts();
            Ok((file, Some(temporary)))
        };
        let (file, temporary) = create().map_err(|error| uncreatable(path, &error))?;
        Ok(Self { file, path: path.to_owned(), temporary })
    }

    pub(super) fn is_published(&self) -> bool {
        self.temporary.is_none()
    }

    /// Gives it its name, in place of any earlier file. Later writes go into the named file.
    pub(crate) fn publish(&mut self) -> Result<()> {
        let Some(temporary) = self.temporary.take() else { return Ok(()) };
        temporary
            .persist(resolve(&self.path))
            .map_err(|failure| unwritable(&self.path, &failure.error))
    }

    /// Appends all of `bytes` or, in an ordinary file, none of them.
    pub(super) fn append_whole(&mut self, bytes: &[u8]) -> io::Result<()> {
        let (start, file) = (self.file.stream_position(), &mut self.file);
        file.write_all(bytes).inspect_err(|_| {
            // The write's own error is the one to report.
            let _ =
                start.and_then(|start| file.set_len(start).and(file.seek(SeekFrom::Start(start))));
        })
    }
}

/// Writes a whole file, or leaves the old one as it was.
pub(crate) fn write_file(path: &Path, bytes: &[u8]) -> Result<()> {
    let mut draft = Draft::create(path)?;
    draft.file.write_all(bytes).map_err(|error| unwritable(path, &error))?;
    draft.publish()
}

/// Whether `path` is standard output.
pub(crate) fn is_standard_output(path: &Path) -> bool {
    matches!(path.to_str(), Some("-" | "/dev/stdout"))
}

/// Whether `path` is a stream or a device, in which writing destroys nothing.
pub(crate) fn is_sink(path: &Path) -> bool {
    is_standard_output(path)
        || path == Path::new("/dev/stderr")
        || (cfg!(windows) && path.as_os_str().eq_ignore_ascii_case("nul"))
        || path.metadata().is_ok_and(|file| !file.is_file() && !file.is_dir())
}

fn open_sink(path: &Path) -> io::Result<File> {
    #[cfg(unix)]
    use std::os::fd::AsFd;
    // These may be redirected to a file, whose position must then be shared.
    #[cfg(unix)]
    match path.to_str() {
        Some("-" | "/dev/stdout") => {
            return io::stdout().as_fd().try_clone_to_owned().map(File::from);
        }
        Some("/dev/stderr") => return io::stderr().as_fd().try_clone_to_owned().map(File::from),
        _ => {}
    }
    #[cfg(windows)]
    if is_standard_output(path) {
        return std::os::windows::io::AsHandle::as_handle(&io::stdout())
            .try_clone_to_owned()
            .map(File::from);
    }
    File::options().write(true).open(path)
}

fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(path)
}

/// The file that `path` means, through any links, whether or not it exists yet.
pub(crate) fn resolve(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let in_real_folder =
        || Some(absolute.parent()?.canonicalize().ok()?.join(absolute.file_name()?));
    absolute.canonicalize().ok().or_else(in_real_folder).unwrap_or(absolute)
}

pub(crate) fn same_file(a: &Path, b: &Path) -> bool {
    #[cfg(unix)]
    let identity = |path: &Path| {
        use std::os::unix::fs::MetadataExt;
        path.metadata().map(|file| (file.dev(), file.ino())).ok()
    };
    #[cfg(not(unix))]
    let identity = |path: &Path| path.canonicalize().ok();
    identity(a).is_some_and(|a| Some(a) == identity(b))
}

fn uncreatable(path: &Path, error: &io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::NotFound => {
            Error::invalid(format!("cannot create {}: its folder does not exist", path.display()))
        }
        io::ErrorKind::StorageFull => unwritable(path, error),
        _ => Error::invalid(format!("cannot create {}: {error}", path.display())),
    }
}

pub(crate) fn unwritable(path: &Path, cause: &dyn Display) -> Error {
    Error::failed(format!("cannot write {}: {cause}", path.display()))
}
