//! `tango doctor`: whether this machine can be the gateway that its config describes. It changes nothing.

mod host;
mod reach;
mod switch;

use std::fmt::{self, Display};

use serde::Serialize;
use serde_json::json;
use tango_proto::admin::{GetSettingsRequest, GetStatusRequest};

use super::daemon::{self, Daemon};
use super::failure::{Exit, Failure, Outcome};
use super::interfaces;
use super::output::Output;
use crate::config::{Config, KeyFiles, Settings};

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    Ok,
    Warn,
    Fail,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    verdict: Verdict,
    detail: String,
    remedy: Option<String>,
}

#[derive(Default)]
struct Findings(Vec<Finding>);

impl Findings {
    fn ok(&mut self, check: &'static str, detail: impl Display) {
        self.0.push(Finding { check, verdict: Verdict::Ok, detail: detail.to_string(), remedy: None });
    }

    fn warn(&mut self, check: &'static str, detail: impl Display, remedy: impl Display) {
        self.0.push(Finding {
            check,
            verdict: Verdict::Warn,
            detail: detail.to_string(),
            remedy: Some(remedy.to_string()),
        });
    }

    fn fail(&mut self, check: &'static str, detail: impl Display, remedy: impl Display) {
        self.0.push(Finding {
            check,
            verdict: Verdict::Fail,
            detail: detail.to_string(),
            remedy: Some(remedy.to_string()),
        });
    }
}

impl Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for Finding { check, verdict, detail, remedy } in &self.0 {
            let verdict = match verdict {
                Verdict::Ok => "ok",
                Verdict::Warn => "WARN",
                Verdict::Fail => "FAIL",
            };
            writeln!(f, "{verdict:<5} {check:<11} {detail}")?;
            if let Some(remedy) = remedy {
                writeln!(f, "{:<17} remedy: {remedy}", "")?;
            }
        }
        Ok(())
    }
}

pub(super) async fn run(daemon: &Daemon, output: Output) -> Outcome {
    let mut findings = Findings::default();
    let config = check_config(daemon, &mut findings);
    if config.as_ref().is_none_or(|config| !config.gateway.witness) {
        host::check_kernel(&mut findings);
    }
    if let Some(config) = config {
        examine(config, &mut findings).await?;
    }
    let healthy = findings.0.iter().all(|finding| finding.verdict != Verdict::Fail);
    output.show(&json!({ "healthy": healthy, "findings": findings.0 }), findings.to_string().trim_end())?;
    if healthy { Ok(()) } else { Err(Failure::silent(Exit::Unhealthy)) }
}

/// A config whose only faults are its key files still says what else to examine.
fn check_config(daemon: &Daemon, findings: &mut Findings) -> Option<Config> {
    let (Ok((_, report)) | Err(report)) = daemon.load_config(KeyFiles::Check);
    for problem in &report.problems.0 {
        let detail = match problem.line {
            Some(line) => format!("{}:{line}: {}", report.file, problem.cause),
            None => problem.cause.clone(),
        };
        if problem.warning {
            findings.warn("config", detail, &problem.remedy)
        } else {
            findings.fail("config", detail, &problem.remedy)
        }
    }
    if !report.problems.has_errors() {
        findings.ok("config", format!("{} is valid", report.file));
    }
    daemon.load_config(KeyFiles::Skip).ok().map(|(config, _)| config)
}

async fn examine(mut config: Config, findings: &mut Findings) -> Outcome {
    let mut status = None;
    if let Ok(mut client) = daemon::local(&config.gateway.socket).await {
        status = Some(client.get_status(GetStatusRequest {}).await.map(tonic::Response::into_inner));
        // The settings in force may have moved on from the file's.
        let in_force = if matches!(status, Some(Ok(_))) {
            client.get_settings(GetSettingsRequest {}).await.ok()
        } else {
            None
        };
        config.settings =
            in_force.and_then(|answer| Settings::from_toml(&answer.get_ref().toml).ok()).or(config.settings);
    }
    if !config.gateway.witness {
        let interfaces = interfaces::survey().await?;
        host::check_interfaces(&config, &interfaces, findings);
        switch::check(&config, &interfaces, findings).await;
        if let Some(settings) = &config.settings {
            host::check_forwarding(&config.gateway, settings, findings);
            host::check_rp_filter(&config.gateway, settings, findings);
            reach::check_gobgp(&config.gateway, settings, findings).await;
            reach::check_routes(settings, findings);
        }
    }
    reach::check_members(&config, status.as_ref().and_then(|status| status.as_ref().ok()), findings).await;
    match status {
        Some(Ok(status)) => reach::check_daemon(&status, findings),
        Some(Err(error)) => {
            findings.fail("daemon", Failure::from(error).message.unwrap_or_default(), "restart it")
        }
        None => {
            let detail =
                format!("none answers at {}, so the peers are not tried", config.gateway.socket.display());
            findings.warn(
                "daemon",
                detail,
                "start it with `systemctl start tango` or `tango run`, then run this again",
            );
        }
    }
    Ok(())
}
