// SPDX-License-Identifier: GPL-2.0

//! Feeds random and malformed text to the attributes and to the parser of `create` options.

use crate::seeds::{self, pick};
use rcache_engine::control::{attributes, parse, Group, Options};
use rcache_engine::platform::Op;
use rcache_engine::units::{Extent, SECOND};
use rcache_engine::Kind;
use rcache_host::control::{self, Cache};
use rcache_host::sim::{self, chance, up_to, Drive, Node, Sim, SimDisk, Spec};
use rcache_host::{executor, serve, Request};

const WORDS: &[&str] = &[
    "0",
    "1",
    "2",
    "7",
    "100",
    "101",
    "4096",
    "-1",
    "+1",
    "1.5",
    "0x10",
    "1e3",
    "K",
    "M",
    "GiB",
    "t",
    "b",
    " ",
    "\n",
    "\t",
    "\0",
    "=",
    "[",
    "é",
    "٣",
    "\u{a0}",
    "none",
    "off",
    "writeback",
    "lru",
    "write",
    "back",
    "/dev/sim0",
    "/dev/sim9",
    "4294967295",
    "4294967296",
    "9223372036854775807",
    "9223372036854775808",
    "18446744073709551615",
    "18446744073709551616",
    "16777215T",
    "16777216T",
];

fn nonsense() -> String {
    let words = (0..pick(&[0, 1, 1, 1, 2, 3, 8])).map(|_| match chance(0.8) {
        true => pick(WORDS).to_owned(),
        false => (1u64 << fastrand::u32(..64)).to_string(),
    });
    let text = Vec::from_iter(words).join(pick(&["", " "]));
    text.repeat(if chance(0.02) { 500 } else { 1 })
}

#[test]
fn sizes_are_exact_or_refused() {
    seeds::each(5000, |_| {
        let (number, power) = (
            fastrand::u128(..) >> fastrand::u32(60..128),
            fastrand::usize(..5),
        );
        let suffix = if power == 0 {
            pick(&["", "B"])
        } else {
            pick(&["", "B", "iB"])
        };
        let text = format!(" {number}{}{suffix}\n", ["", "K", "M", "G", "T"][power]);
        let text = pick(&[text.to_lowercase(), text]);
        let expected = u64::try_from(number << (10 * power)).map_err(|_| Kind::Range);
        assert_eq!(
            parse::size(&text).map_err(|error| error.kind),
            expected,
            "{text}"
        );
        let spoilt = format!("{}{}", pick(&["-", "+", "x", "1.", "0x"]), text.trim());
        assert!(parse::size(&spoilt).is_err(), "{spoilt}");
    });
}

#[test]
fn accepted_options_are_complete_and_in_range() {
    const KEYS: [&str; 8] = [
        "backing", "size", "id", "pool", "mode", "mirror", "recover", "x",
    ];
    let mut accepted = 0;
    seeds::each(20_000, |_| {
        let pairs = (0..fastrand::u32(..4)).map(|_| format!(" {}={}", pick(&KEYS), nonsense()));
        let text =
            pick(&["", "backing=a", "backing=a size=1M"]).to_owned() + &pairs.collect::<String>();
        if let Ok(options) = Options::parse(&text) {
            accepted += 1;
            assert!(
                !options.backing.is_empty() && (options.size.is_some() || options.pool.is_some())
            );
            assert!(options.id.is_none_or(|id| id <= Options::MAX_ID), "{text}");
            assert!(
                options
                    .pool
                    .is_none_or(|name| name.len() < 32 && name.is_ascii()),
                "{text}"
            );
        }
    });
    assert!(accepted > 0);
}

async fn settings(cache: &Cache<Sim>) -> Vec<(&'static str, String)> {
    let mut settings = Vec::new();
    for attribute in attributes().filter(|it| it.readable && it.group == Group::Device) {
        settings.push((
            attribute.name,
            control::show(cache, attribute.name).await.unwrap(),
        ));
    }
    settings
}

async fn write_nonsense() {
    let disk = SimDisk::open(&Drive::new(Spec::of(4099)).path()).unwrap();
    let cache = control::create::<Sim>(disk, "size=1M mode=writeback");
    let cache = cache.await.unwrap();
    for attribute in attributes() {
        executor::sleep(SECOND).await;
        let (name, text, before) = (attribute.name, nonsense(), settings(&cache).await);
        let Err(error) = control::store(&cache, name, &text).await else {
            assert!(attribute.writable, "{name} is written");
            // The value was accepted, so I/O must still work with it.
            for op in [Op::Read, Op::Write { fua: false }, Op::Read] {
                let start = fastrand::u64(..4000);
                let extent = Extent::between(start, start + 1 + up_to(90));
                let request = Request::with_data(op, extent, vec![0; extent.bytes()]);
                serve(&cache, &request).await.unwrap();
            }
            continue;
        };
        assert!(!error.cause.is_empty() && !error.cause.contains('\n'));
        // A refused value must change no setting. The exception is `warm`: when it fails because the pool is full, it
        // keeps the pages that it has already loaded.
        if (name, error.kind) != ("warm", Kind::NoSpace) {
            assert_eq!(
                settings(&cache).await,
                before,
                "{name} <- {text:?}: {error}"
            );
        }
    }
    control::remove(cache).await;
    executor::settle().await;
    Node::current().assert_no_leak();
}

#[test]
fn refused_values_change_nothing_and_accepted_ones_work() {
    seeds::each(150, |seed| sim::run(seed, write_nonsense()));
}
