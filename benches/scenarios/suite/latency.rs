//! Response times when every DSP answers at once.

use anyhow::Result;

use super::bench::{Bench, FLAT_OUT};
use crate::dsp::Transport;
use crate::load::{Pace, requests};
use crate::report::Bound::AtMost;
use crate::report::Section;
use crate::rounds::Series;
use crate::workload::Workload;

pub fn chat(bench: &Bench) -> Result<Section> {
    let (workload, rate) = (Workload::CHAT, bench.standard_rate());
    let subjects = [bench.gavel(workload)?, bench.floor(workload)?, bench.direct(workload)];
    let series = bench.compare(subjects, bench.plan(Pace::Rate(rate), 0.5, 4.0))?;
    let bytes = requests::body(&workload).len();
    let description = format!("Chat auctions at {rate} a second, each a new chat of {bytes} bytes.");
    Ok(Section::new(description, &series).plotted(format!("Chat auctions, {rate} a second")))
}

pub fn added(bench: &Bench) -> Result<Section> {
    let workload = Workload::OPENRTB;
    let peer = bench.peer(workload);
    let mut probes = Vec::new();
    if let Some(peer) = &peer {
        let peer = peer.labelled(&format!("{}, flat out", peer.label));
        probes = bench.compare([peer], bench.plan(FLAT_OUT, 1.0, 2.0))?;
    }
    let top_rate = probes.first().and_then(|probe| probe.rate().median());
    let rate = top_rate.map_or(500.0, |top| (top / 2.0).ceil());

    let subjects = [Some(bench.gavel(workload)?), peer, Some(bench.direct(workload))].into_iter().flatten();
    let series = bench.compare(subjects, bench.plan(Pace::Rate(rate), 0.5, 6.0))?;
    let peer_name = &bench.options.peer_name;
    let origin = top_rate.map(|top| format!(", half of the top rate of {peer_name} ({top:.0})"));
    let description = format!(
        "OpenRTB auctions at {rate} a second{}. Added latency is what is left after taking away that of \
         calling one DSP directly.",
        origin.unwrap_or_default()
    );
    let mut section =
        Section::new(description, &series).plotted(format!("OpenRTB auctions, {rate} a second"));
    probes.iter().flat_map(|probe| &probe.remarks).for_each(|remark| section.note(remark));

    let (servers, direct) = series.split_at(series.len() - 1);
    let added = |server: &Series| server.latency_ms(99.0).minus(&direct[0].latency_ms(99.0));
    let (gavel, peer) = (&servers[0], servers.get(1));
    for server in servers {
        section.figure(format!("{}: p99 latency added, ms", server.label), &added(server));
    }
    // Without the peer's top rate, the load was not the one that the target names.
    let ratio = added(gavel).over(&peer.filter(|_| top_rate.is_some()).map(added).unwrap_or_default());
    let name = format!("p99 latency added, over {peer_name}, at half of its top rate");
    section.target(name, &ratio, AtMost(1.0 / 3.0), Some(AtMost(0.1)));
    Ok(section)
}

pub fn https(bench: &Bench) -> Result<Section> {
    let over =
        |transport, label| anyhow::Ok(bench.gavel_with(Workload::CHAT, transport, "")?.labelled(label));
    let subjects = [
        over(Transport::Http1, "Plain HTTP/1.1")?,
        over(Transport::Https1, "HTTPS, HTTP/1.1")?,
        over(Transport::Https2, "HTTPS, HTTP/2")?,
    ];
    let rate = bench.standard_rate() / 2.0;
    let series = bench.compare(subjects, bench.plan(Pace::Rate(rate), 1.5, 2.5))?;
    let mut section = Section::new(
        format!(
            "Chat auctions at {rate} a second, by the transport to the DSPs. Here the DSPs run on hyper in a \
             thread of their own, which is slower, so compare these rows only with each other."
        ),
        &series,
    );
    for secure in &series[1..] {
        let ratio = secure.cpu_micros().over(&series[0].cpu_micros());
        section.figure(format!("{}: CPU over plain HTTP/1.1", secure.label), &ratio);
    }
    Ok(section)
}
