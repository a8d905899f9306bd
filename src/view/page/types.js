// What the server sends and takes. Only the type checker reads this file.

/**
 * @typedef {[number, number]} Pair
 * @typedef {{low: number, step: number, count: number}} Cells An axis; `low` is its first cell's lower edge.
 * @typedef {{range_m: number, velocity_mps: number}} Place
 * @typedef {Place & {power_db: number, snr_db: number, azimuth_deg?: number, x_m?: number, y_m?: number, track_id?: number}} Detection
 * @typedef {Detection & {id: number, coasting: boolean, moving: boolean}} Track
 * @typedef {{range_m: Pair, velocity_mps: Pair}} Box
 * @typedef {Box & {id: number}} Region A declared region, as the run has it now.
 * @typedef {Box & {declared: boolean, floor_db: number | null}} MeasuredRegion A region that a map was made with.
 * @typedef {{range_m: number, track: number | null, velocity: Cells, step_s: number, kept: number}} WaterfallHeader
 */

/**
 * @typedef {object} MapHeader
 * @property {Cells} range
 * @property {Cells} velocity
 * @property {Pair} cell The size of the run's cells, of which the shown ones may merge several.
 * @property {MeasuredRegion[]} regions
 * @property {number[]} moving_db For each range, the strongest cell that is not at rest.
 * @property {number | null} floor_db
 * @property {number | null} noise_db
 */

/**
 * @typedef {object} Snapshot
 * @property {number} frame
 * @property {number} time_s
 * @property {number} duration_s
 * @property {number | null} followed The strongest live mover.
 * @property {number} sample_rate_hz
 * @property {number} center_freq_hz
 * @property {Detection[]} detections
 * @property {Track[]} tracks Movers come first.
 * @property {MapHeader} [map]
 * @property {{transmitter_m: Pair, sector_deg: number}} [plan] With several receive channels.
 * @property {WaterfallHeader} [waterfall]
 * @property {Float32Array} cells The map in dB, from the most negative velocity up.
 * @property {Float32Array} spectra The new spectra in dB, one after another.
 */

/**
 * @typedef {object} Hello
 * @property {"hello"} type
 * @property {string} description
 * @property {number} subcarriers
 * @property {number} symbols
 * @property {{points: Pair[], mask: string[], pilot_density: number} | null} format
 * @property {{from: string, to: string, feedback: boolean}[]} connections
 * @property {boolean} senses
 * @property {boolean} tracks
 * @property {boolean} paced
 * @property {boolean} bistatic
 */

/**
 * @typedef {object} Summary
 * @property {number} frames
 * @property {number} dropped_frames
 * @property {number} wall_s
 * @property {number} realtime_factor
 * @property {{id: string, type: string, busy_s: number | null}[]} blocks Each comes after the one that feeds it.
 * @property {{cancellation_db: number | null, limited_by: string | null}} [self_interference]
 * @property {{share: number, strongest_db: number | null, strongest_hz: number | null, weights_db?: number[][]}} [interference]
 * @property {{locked: boolean, locks: number}} [sync]
 * @property {{sample_rate_hz: number, center_freq_hz: number, clipped_fraction: number | null, headroom_db: number | null}} [radio]
 * @property {{sinr_db: number | null, evm_percent: number | null, packets: number, packet_errors: number}} [link]
 */

/**
 * @typedef {object} Status
 * @property {"status"} type
 * @property {boolean} ended
 * @property {string | null} filter
 * @property {number | null} pfa
 * @property {boolean} edits_regions
 * @property {Region[]} regions
 * @property {Pair | null} pinned
 * @property {boolean} whole_map
 * @property {Summary} summary
 * @property {Pair[]} sent
 * @property {Pair[] | null} received
 */

/**
 * @typedef {Hello | Status | {type: "refused", reason: string} | {type: "full", limit: number}} Message
 * @typedef {{type: "next"} | {type: "filter", kind: string} | {type: "pfa", value: number}
 *   | {type: "add_region"} & Box | {type: "delete_region", id: number}
 *   | {type: "zoom", whole: boolean} | {type: "pin", place: Pair | null}} Command
 * @typedef {(command: Command) => void} Send
 */

export {};
