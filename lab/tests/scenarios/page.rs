//! The live page, the metrics and the webhook of real daemons, through a reroute and a failover.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::process::Command;
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tango_lab::link::Change;
use tango_lab::page::Page;
use tango_lab::{Lab, Topology, process, wait};

use crate::browser::Browser;

const LIMIT: Duration = Duration::from_secs(60);
const MARKUP: &str = "<img src=x onerror=alert(1)>";
const RIDDEN: &str = "#classes [data-class='default'] .route";

fn request(lab: &Lab, member: &str, line: &str, host: &str) -> Result<String> {
    let (mut stream, mut response) = (lab.connect_web(member)?, String::new());
    stream.write_all(format!("{line} HTTP/1.1\r\nHost: {host}\r\n\r\n").as_bytes())?;
    stream.read_to_string(&mut response)?;
    Ok(response)
}

/// Waits for a series whose line starts so to be above zero, and has `promtool` judge the whole scrape.
fn scrapes(lab: &Lab, member: &str, series: &str) -> Result<()> {
    let metrics = wait::until(series, LIMIT, || {
        let response = request(lab, member, "GET /metrics", "localhost")?;
        let metrics = response.split_once("\r\n\r\n").context("no body")?.1;
        ensure!(metrics.lines().any(|line| line.starts_with(series) && !line.ends_with(" 0")), "{metrics}");
        Ok(metrics.to_owned())
    })?;
    process::feed(Command::new(process::tool("promtool")?).args(["check", "metrics"]), &metrics).map(drop)
}

#[test]
fn a_browser_follows_a_reroute_and_a_failover() -> Result<()> {
    let _turn = crate::take_turn();
    let class = format!("class = [{{ name = {MARKUP:?}, objective = 'loss', match = [{{ dscp = 10 }}] }}]");
    let lab = Lab::up(Topology::built_in("default")?.with_config(&class)?)?;
    let page = lab.namespace("x-host")?.enter(|| Page::serve(&lab, "x", 0))?;
    let mut browser = Browser::open(&lab, "x-host", &page.url())?;
    browser.sees(RIDDEN, "64603 64604")?;
    browser.sees("#graph .as", "64605")?;
    browser.sees("#classes .name", MARKUP)?;
    assert_eq!(browser.evaluate("window.loadedOnce = true; document.images.length")?, 0);

    let (active, peer) = (lab.active("x")?, lab.peer_status("x", "y")?);
    let through = |asn| peer.outbound.iter().find(|path| path.as_path.contains(&asn)).unwrap().id;
    let (from, to) = (through(64603), through(64605));
    lab.link("as64603", "as64601", Change::add_delay(Duration::from_millis(40)))?;
    browser.sees(RIDDEN, "64605 64607")?;
    let reroute = format!("default: path {from} → {to}");
    browser.sees("#outbound .mark.reroute title", &reroute)?;
    browser.sees(&format!("#outbound .line[data-path='{to}']"), "")?;
    scrapes(&lab, &active, r#"tango_reroutes_total{edge="x",peer="y"}"#)?;
    scrapes(&lab, &active, r#"tango_path_delay_seconds{edge="x",peer="y",direction="inbound""#)?;

    lab.crash(&active)?;
    let successor = wait::until("a successor", LIMIT, || lab.active("x"))?;
    browser.sees("#members [data-role='active'] .name", &successor)?;
    browser.sees("#outbound .mark.failover title", &successor)?;
    browser.sees("#alarms li", &format!("{active} is silent"))?;
    // This page now comes from a member that was a standby at the reroute.
    browser.sees("#outbound .mark.reroute title", &reroute)?;
    scrapes(&lab, &successor, "tango_takeovers_total")?;
    assert_eq!(browser.evaluate("window.loadedOnce")?, true);
    assert_eq!(browser.complaints, [Value::Null; 0]);
    Ok(())
}

/// Answers each request with 200, and passes its body on.
fn receive(listener: &TcpListener, bodies: &mpsc::Sender<Value>) -> Result<()> {
    loop {
        let mut stream = BufReader::new(listener.accept()?.0);
        stream.by_ref().lines().map_while(Result::ok).find(String::is_empty);
        let body =
            serde_json::Deserializer::from_reader(&mut stream).into_iter().next().context("no body")?;
        stream.get_mut().write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")?;
        bodies.send(body?)?;
    }
}

#[test]
fn a_gateway_runs_while_its_port_is_taken_and_keeps_its_secrets() -> Result<()> {
    let _turn = crate::take_turn();
    let webhook = "webhook.url = 'http://127.0.0.1:8080/hook?token=hunter2'";
    let lab = Lab::network(Topology::built_in("direct")?.with_config(webhook)?)?;
    let bind = |port: u16| lab.namespace("x1")?.enter(|| Ok(TcpListener::bind(("127.0.0.1", port))?));
    let (squatter, receiver, (bodies, posted)) = (bind(7480)?, bind(8080)?, mpsc::channel());
    std::thread::spawn(move || receive(&receiver, &bodies));
    lab.start_tango()?;
    let mut posted = std::iter::from_fn(|| posted.recv_timeout(LIMIT).ok());
    let up = posted.find(|body| body["kind"] == "path_up").context("no path_up was posted")?;
    assert_eq!([&up["edge"], &up["gateway"], &up["peer"]], ["x", "x1", "y"]);

    drop(squatter);
    scrapes(&lab, "x1", r#"tango_webhook_events_total{edge="x",outcome="delivered"}"#)?;
    for (line, host, expected) in [
        ("GET /", "x1:7480", "content-security-policy: default-src 'none'"),
        ("GET /view.json?peer=%ff&span=-1", "[::1]", "\"peer\":\"y\""),
        ("GET /view.json", "example.com", "HTTP/1.1 421"),
        ("POST /view.json", "localhost", "HTTP/1.1 405"),
        ("GET /tango.toml", "localhost", "HTTP/1.1 404"),
    ] {
        let response = request(&lab, "x1", line, host)?;
        assert!(response.contains(expected) && !response.contains("hunter2"), "{line}: {response}");
    }
    // Nothing receives y1's events, so it has a failure to log.
    let log = |member| std::fs::read_to_string(lab.log_path(member));
    assert!(log("x1")?.contains("can't listen on 127.0.0.1:7480"));
    wait::until("y1 to give up", LIMIT, || {
        log("y1")?.find("not delivered to http://127.0.0.1:8080").context("not yet")
    })?;
    assert!(!log("y1")?.contains("hunter2"));
    Ok(())
}

#[test]
fn a_browser_and_a_scrape_show_passive_steering() -> Result<()> {
    let _turn = crate::take_turn();
    let mut topology = Topology { pool: 0, ..Topology::built_in("direct")? };
    topology.edges[0].config = "passive.destination = [{ prefix = '198.19.17.0/24' }]".parse()?;
    let lab = Lab::up(topology)?;
    let page = lab.namespace("x-host")?.enter(|| Page::serve(&lab, "x", 0))?;
    let mut browser = Browser::open(&lab, "x-host", &page.url())?;
    browser.sees("#passive:not([hidden]) .route", "198.19.17.0/24")?;
    browser.sees("#passive .used", "198.18.101.20")?;
    scrapes(&lab, "x1", "tango_passive_slots{")
}
