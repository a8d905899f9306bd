//! How long a design of the paper's frame takes: `cargo bench --bench design`.

use std::time::Instant;

use fullframe::design::{Design, Figures, Goals, Method, RateMetric};

fn main() -> fullframe::Result<()> {
    use {Method::*, RateMetric::*};

    println!("Median of seeds 1 to 3, on {} threads", rayon::current_num_threads());
    println!("points  method      rate metric  seconds  floor reduction (dB)");
    for (order, method, rate_metric) in [
        (16, Continuous, Symbolwise),
        (16, Levels, Symbolwise),
        (16, Continuous, Bitwise),
        (32, Continuous, Symbolwise),
        (32, Continuous, Bitwise),
        (64, Continuous, Symbolwise),
        (64, Levels, Symbolwise),
        (64, Continuous, Bitwise),
    ] {
        let mut goals = Goals::default();
        (goals.order, goals.method, goals.rate_metric) = (order, method, rate_metric);
        let (mut seconds, mut reductions) = (Vec::new(), Vec::new());
        for seed in 1..=3 {
            goals.seed = seed;
            let start = Instant::now();
            let design = Design::new(32, &[true; 256], &goals)?;
            let figures = Figures::new(design.format(), &goals)?;
            seconds.push(start.elapsed().as_secs_f64());
            reductions.push(figures.floor_reduction_db.unwrap_or(f64::INFINITY));
        }
        seconds.sort_by(f64::total_cmp);
        let (method, metric) = (format!("{method:?}"), format!("{rate_metric:?}"));
        println!("{order:>6}  {method:<10}  {metric:<11}  {:>7.2}  {reductions:.2?}", seconds[1]);
    }
    Ok(())
}
