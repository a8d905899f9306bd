//! Bounds on what users can ask for. They sit well above real use, and keep a damaged or
//! mistyped input from exhausting memory. docs/limits.md lists them.

/// Subcarriers in a symbol.
pub(crate) const SUBCARRIERS: usize = 65_536;
/// Symbols in a frame, or rows in a dwell.
pub(crate) const SYMBOLS: usize = 16_384;
/// Resource elements in a frame or a dwell.
pub(crate) const ELEMENTS: usize = 1 << 23;
/// Bytes that a run's frames and maps may take, by `flowgraph::Plan`'s estimate.
pub(crate) const MEMORY_BYTES: usize = 3 << 30;
/// Points in a constellation.
pub(crate) const CONSTELLATION_POINTS: usize = 256;
/// Declared regions, and declared scatterer centres.
pub(crate) const REGIONS: usize = 256;
/// Receive channels in an array.
pub(crate) const CHANNELS: usize = 16;
/// Scatterers in a simulated scene.
pub(crate) const SCATTERERS: usize = 1024;
/// Samples by which a simulated echo, or a simulated radio, can be late.
pub(crate) const ECHO_DELAY_SAMPLES: f64 = 1_048_576.0;
/// Elements in a measured channel's array.
pub(crate) const MEASURED_ELEMENTS: usize = 1 << 24;
/// Blocks in a flowgraph.
pub(crate) const BLOCKS: usize = 128;
/// Bytes in a flowgraph, scene or device profile.
pub(crate) const TEXT_BYTES: u64 = 1 << 20;
/// Bytes in a design file or in a recording's metadata.
pub(crate) const METADATA_BYTES: u64 = 32 << 20;
/// Bytes in a ZeroMQ message.
pub(crate) const MESSAGE_BYTES: usize = 64 << 20;
/// Bytes that a compressed recording may unpack to.
pub(crate) const UNPACKED_BYTES: u64 = 64 << 30;
/// How many times its own size a compressed recording may unpack to. Samples shrink by 2 to 10.
pub(crate) const UNPACKED_RATIO: u64 = 100;
/// Bytes that any compressed recording may unpack to, since silence and loops shrink far more.
pub(crate) const UNPACKED_FLOOR_BYTES: u64 = 256 << 20;
