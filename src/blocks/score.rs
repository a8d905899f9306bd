//! Scores a run against its simulated scene, or against a truth file.

use std::sync::{Arc, OnceLock};

use serde_json::{Value, json};

use crate::Result;
use crate::channel::SceneTruth;
use crate::error::require;
use crate::flowgraph::{Block, BlockType, Context, Frame, FrameReport, Param, Setup};
use crate::recording::TruthFile;
use crate::sensing::MOVING_CELLS;
use crate::sensing::score::{Object, Score};

pub(super) const TYPE: BlockType = BlockType::new(
    "score",
    "Scores the detections and tracks against the truth: missed and false rates, errors, track switches and GOSPA.",
    build,
)
.needs(&["detections"]).reads(&["tracks", "geometry"])
.sink()
.results_only()
.params(&[Param::path("truth", "A CSV file of where each object was. `scene` is the simulated scene.").or("scene")]);

/// The scene that a simulating block plays.
#[derive(Default)]
pub(super) struct Simulated(pub(super) OnceLock<SceneTruth>);

struct ScoreBlock {
    file: Option<TruthFile>,
    simulated: Arc<Simulated>,
    detections: Score,
    tracks: Option<Score>,
    context: Context,
}

fn build(setup: &mut Setup<'_>) -> Result<Box<dyn Block>> {
    let context = setup.context().clone();
    let path = setup.optional("truth", Setup::path)?;
    let file = path.map(|path| context.reads_file(&path).and_then(|()| TruthFile::load(&path)));
    let simulated = context.shared::<Simulated>();
    require!(
        file.is_some() || simulated.0.get().is_some(),
        "nothing is simulated, so there is no scene to score against; add --truth FILE.csv"
    );
    Ok(Box::new(ScoreBlock {
        file: file.transpose()?,
        simulated,
        detections: Score::default(),
        tracks: setup.input_has("tracks").then(Score::default),
        context,
    }))
}

impl Block for ScoreBlock {
    fn process(&mut self, frame: Frame, out: &mut Vec<Frame>) -> Result<()> {
        let truth = match (&self.file, self.simulated.0.get()) {
            (Some(file), _) => file.at(frame.mid_time_s(), &frame.geometry()),
            (None, scene) => scene.map_or(Vec::new(), |scene| scene.at(frame.mid_time_s())),
        };
        let slowest = MOVING_CELLS * frame.numerology.velocity_cell_mps();
        let track = |id: Option<u64>| frame.tracks.iter().find(|track| Some(track.id) == id);
        let detections = FrameReport::of(&frame, false).detections.into_iter().map(|own| Object {
            id: own.track_id,
            stays: track(own.track_id)
                .map_or(own.velocity_mps.abs() < slowest, |track| !track.moving),
            range_m: own.range_m,
            range_rate_mps: own.velocity_mps,
            place_m: own.x_m.zip(own.y_m).map(Into::into),
            velocity_mps: None,
        });
        self.detections.add(&frame.numerology, &truth, &Vec::from_iter(detections));
        if let Some(score) = &mut self.tracks {
            let tracks = frame.tracks.iter().map(|own| Object {
                id: Some(own.id),
                stays: !own.moving,
                range_m: own.range_m,
                range_rate_mps: own.velocity_mps,
                place_m: own.place_m,
                velocity_mps: own.velocity_xy_mps,
            });
            score.add(&frame.numerology, &truth, &Vec::from_iter(tracks));
        }
        out.push(frame);
        Ok(())
    }

    fn finish(&mut self, _: &mut Vec<Frame>) -> Result<()> {
        let (detections, tracks) =
            (self.detections.to_json(), self.tracks.as_ref().map(Score::to_json));
        if detections["objects"] == 0 {
            tracing::warn!(
                "the truth has no moving object during the run; its times count from the start of frame 0"
            );
        } else {
            tracing::info!("detections: {}", sentence(&detections));
            tracks.iter().for_each(|own| {
                tracing::info!("tracks: {}; {} switches", sentence(own), own["track_switches"])
            });
        }
        self.context.publish("score", json!({ "detections": detections, "tracks": tracks }));
        Ok(())
    }
}

fn sentence(score: &Value) -> String {
    let percent = |key: &str| 100.0 * score[key].as_f64().unwrap_or(0.0);
    let mut text =
        format!("{:.1} % missed, {:.1} % false", percent("missed_rate"), percent("false_rate"));
    for (name, key, unit) in [
        ("range", "range_error_m", "m"),
        ("range rate", "range_rate_error_mps", "m/s"),
        ("position", "position_error_m", "m"),
        ("velocity", "velocity_error_mps", "m/s"),
    ] {
        if let Some((p90, p95)) = score[key]["p90"].as_f64().zip(score[key]["p95"].as_f64()) {
            text += &format!("; {name} within {p90:.2} {unit} (90 %) and {p95:.2} (95 %)");
        }
    }
    text + &format!("; GOSPA {:.2} m", score["gospa_m"].as_f64().unwrap_or(0.0))
}
