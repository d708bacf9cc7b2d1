//! Delays and loss rates as people write them.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};

const MAX_DELAY: Duration = Duration::from_secs(60);

pub fn delay(text: &str) -> Result<Duration> {
    let delay = humantime::parse_duration(text.trim())
        .map_err(|_| anyhow!("{text:?} is not a delay; write a number and a unit, such as \"15ms\""))?;
    ensure!(delay <= MAX_DELAY, "a delay of {text} is over the limit of {} s", MAX_DELAY.as_secs());
    Ok(delay)
}

/// A percentage, as a fraction.
pub fn loss(text: &str) -> Result<f64> {
    let number = text.trim().strip_suffix('%').or((text == "0").then_some(text));
    let percent = number.and_then(|number| number.trim().parse::<f64>().ok());
    let percent = percent.filter(|percent| (0.0..=100.0).contains(percent));
    Ok(percent.ok_or_else(|| anyhow!("{text:?} is not a loss rate; write \"0%\" to \"100%\""))? / 100.0)
}
