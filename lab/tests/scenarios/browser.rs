//! Headless Chromium, driven by its DevTools protocol over a socket pair.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Child;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tango_lab::{Lab, process, wait};

const PATIENCE: Duration = Duration::from_secs(120);
const FLAGS: [&str; 8] = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--remote-debugging-pipe",
];
/// Chromium reads commands from descriptor 3 and answers on 4.
const WITH_PIPE: &str = r#"exec "$@" 3<&0 4>&1 </dev/null >&2"#;

/// One tab. Chromium's helper processes end with the lab.
pub(crate) struct Browser {
    child: Child,
    pipe: BufReader<UnixStream>,
    session: Option<Value>,
    calls: u64,
    /// Uncaught exceptions, and whatever the content security policy refused.
    pub complaints: Vec<Value>,
}

impl Browser {
    /// It runs inside `node`, where it can reach nothing but the lab.
    pub(crate) fn open(lab: &Lab, node: &str, url: &str) -> Result<Self> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_read_timeout(Some(PATIENCE))?;
        let child = (lab.command(node, "sh")?.args(["-c", WITH_PIPE, "sh"]))
            .arg(process::tool("chromium")?)
            .args(FLAGS)
            .args(nix::unistd::geteuid().is_root().then_some("--no-sandbox"))
            .arg(format!("--user-data-dir={}", lab.instance().dir().join("chromium").display()))
            .stdin(OwnedFd::from(theirs.try_clone()?))
            .stdout(OwnedFd::from(theirs))
            .stderr(std::fs::File::create(lab.instance().dir().join("chromium.log"))?)
            .spawn()?;
        let mut browser =
            Self { child, pipe: BufReader::new(ours), session: None, calls: 0, complaints: vec![] };
        let tab = browser.call("Target.createTarget", json!({ "url": "about:blank" }))?;
        let attached =
            browser.call("Target.attachToTarget", json!({ "targetId": tab["targetId"], "flatten": true }))?;
        browser.session = Some(attached["sessionId"].clone());
        browser.call("Runtime.enable", json!({}))?;
        browser.call("Log.enable", json!({}))?;
        browser.call("Page.navigate", json!({ "url": url }))?;
        Ok(browser)
    }

    pub(crate) fn evaluate(&mut self, script: &str) -> Result<Value> {
        let mut reply =
            self.call("Runtime.evaluate", json!({ "expression": script, "returnByValue": true }))?;
        ensure!(reply["exceptionDetails"].is_null(), "{script}: {}", reply["exceptionDetails"]);
        Ok(reply["result"]["value"].take())
    }

    /// Waits until an element that matches `selector` has `text` in it.
    pub(crate) fn sees(&mut self, selector: &str, text: &str) -> Result<()> {
        let script =
            format!("[...document.querySelectorAll({})].map(found => found.textContent)", json!(selector));
        wait::until(&format!("{text:?} in {selector}"), PATIENCE, || {
            let shown: Vec<String> = serde_json::from_value(self.evaluate(&script)?)?;
            ensure!(
                shown.iter().any(|held| held.contains(text)),
                "the page has {shown:?} {:?}",
                self.complaints
            );
            Ok(())
        })
    }

    fn call(&mut self, method: &str, params: Value) -> Result<Value> {
        self.calls += 1;
        let mut request = json!({ "id": self.calls, "method": method, "params": params });
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        self.pipe.get_mut().write_all(format!("{request}\0").as_bytes())?;
        loop {
            let mut bytes = Vec::new();
            self.pipe
                .read_until(0, &mut bytes)
                .with_context(|| format!("waiting for Chromium's {method}"))?;
            let mut message: Value =
                serde_json::from_slice(bytes.strip_suffix(&[0]).context("Chromium ended")?)?;
            if message["id"] == self.calls {
                ensure!(message["error"].is_null(), "{method}: {}", message["error"]);
                return Ok(message["result"].take());
            }
            if message["method"] == "Runtime.exceptionThrown"
                || message["params"]["entry"]["source"] == "security"
            {
                self.complaints.push(message);
            }
        }
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
