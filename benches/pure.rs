//! The cost of parsing, validation and ranking, with no sockets involved.

use std::hint::black_box;

use criterion::{BatchSize, Criterion, Throughput, criterion_group, criterion_main};
use gavel::internals;
use serde_json::{Value, json};

fn fixture(text: &str, name: &str) -> Vec<u8> {
    serde_json::from_str::<Value>(text).unwrap()[name].to_string().into_bytes()
}

fn parsing(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("chat request");
    for turns in [2, 20] {
        let turn = [
            json!({"role": "user", "content": "I run three times a week and my shoes are worn out. What should I look for in a new pair?"}),
            json!({"role": "assistant", "content": "Start with the fit: leave a thumb's width at the toe.\nThen choose the \"drop\" that you are used to."}),
        ];
        let messages: Vec<_> = turn.iter().cycle().take(2 * turns).collect();
        let body =
            json!({"userId": "user-1", "chatId": "chat-1", "messages": messages}).to_string().into_bytes();
        group.throughput(Throughput::Bytes(body.len() as u64));
        for (name, mask_pii) in [("plain", false), ("masked", true)] {
            group.bench_function(format!("{turns} turns, {name}"), |bencher| {
                bencher.iter(|| internals::chat_request(black_box(&body), mask_pii).unwrap())
            });
        }
    }
}

fn validation(criterion: &mut Criterion) {
    let samples = include_str!("../fixtures/samples.json");
    let mut group = criterion.benchmark_group("validation");
    for name in ["image_bid", "product_carousel_bid"] {
        let body = fixture(samples, name);
        group.bench_function(name, |bencher| {
            bencher.iter(|| internals::chat_answer(black_box(&body), &[]).unwrap())
        });
    }
    let (request, answer) = (fixture(samples, "openrtb_request"), fixture(samples, "banner_answer"));
    group.bench_function("OpenRTB auction, 2 bidders", |bencher| {
        bencher.iter(|| internals::openrtb_auction(black_box(&request), &answer).unwrap())
    });
}

fn ranking(criterion: &mut Criterion) {
    for bids in [8, 80] {
        // Few distinct prices, so that there are ties to break.
        let prices: Vec<u64> = (0..bids).map(|index| index * 7919 % 13 * 10_000).collect();
        criterion.bench_function(&format!("ranking/{bids} bids"), |bencher| {
            bencher.iter_batched_ref(
                || prices.clone(),
                |prices| internals::rank(prices),
                BatchSize::SmallInput,
            );
        });
    }
}

criterion_group!(benches, parsing, validation, ranking);
criterion_main!(benches);
