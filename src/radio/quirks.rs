//! What some drivers do that SoapySDR's interface does not tell.

use soapysdr::Device;

/// The highest sample rate at which a B210 streams two channels.
pub(super) const B210_TWO_CHANNEL_RATE_HZ: f64 = 30.72e6;

#[derive(Debug, Clone, Copy)]
pub(super) struct Quirks {
    /// LimeSuite fills a read across lost samples, so only the next timestamp shows the loss.
    pub loses_within_a_read: bool,
    /// SoapyPlutoSDR returns the log level `SOAPY_SDR_ERROR`, which is +3, from a failed write.
    pub failed_write_returns_three: bool,
    /// UHD aligns several receive channels only if their stream starts at a given time.
    pub aligns_by_timed_start: bool,
    pub is_b210: bool,
    /// With two receive channels, a B210 and a LimeSDR transmit on two as well. The second must send zeros.
    pub pairs_channels: bool,
    /// The stream argument that several receive channels need.
    pub array_argument: Option<(&'static str, &'static str)>,
}

impl Quirks {
    pub fn of(device: &Device) -> Self {
        let keys = [device.driver_key(), device.hardware_key()].map(Result::unwrap_or_default);
        let is = |name: &str| keys.iter().any(|key| key.to_lowercase().contains(name));
        // SoapyUHD's driver key is the kind of USRP, and only it lists a motherboard.
        let is_uhd = device.hardware_info().is_ok_and(|info| info.get("mboard_id").is_some());
        let arguments = [("lime", ("alignPhase", "true")), ("bladerf", ("meta", "meta"))];
        Self {
            loses_within_a_read: is("lime"),
            failed_write_returns_three: is("pluto"),
            aligns_by_timed_start: is_uhd,
            is_b210: is("b200") || is("b210"),
            pairs_channels: is("b200") || is("b210") || is("lime"),
            array_argument: arguments.into_iter().find(|(name, _)| is(name)).map(|(_, own)| own),
        }
    }
}
