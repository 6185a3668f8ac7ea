use fastrand::Rng;

use super::*;
use crate::{drain::Cost, rank::Metric, server::commands::Effect};

const LETTERS: &str = "abcdefghijklmnopqrstuvwxyz";
const BASE36: &str = "abcdefghijklmnopqrstuvwxyz0123456789";
const BASE64URL: &str = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
const BASE64: &str = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";

fn id(random: &mut Rng, alphabet: &str, len: usize) -> String {
    (0..len).map(|_| char::from(alphabet.as_bytes()[random.usize(..alphabet.len())])).collect()
}

fn counted(patterns: &[&str], keys: impl IntoIterator<Item = String>) -> Families {
    let patterns = patterns.iter().map(|text| text.parse().unwrap()).collect();
    let mut families = Families::new(1024, patterns);
    let share = Share::unseen(Cost { calls: 1, ..Cost::default() }, Effect::Read);
    keys.into_iter().for_each(|key| families.add(key.as_bytes(), &share, &mut Kinship::default()));
    families
}

fn listed(table: &TopTable<Members>) -> Vec<String> {
    let show = |family: &Entry<Members>| {
        assert_eq!(family.error(Metric::Calls), 0);
        format!("{} {}", str::from_utf8(&family.name).unwrap(), family.cost.calls)
    };
    table.top(Metric::Calls, usize::MAX).into_iter().map(show).collect()
}

#[test]
fn a_position_with_many_values_is_one_family_with_every_call() {
    type Name = fn(&mut Rng) -> String;
    let cases: [(&str, Name); 10] = [
        ("sess:*", |r| format!("sess:{}", id(r, BASE64URL, 32))),
        ("sess_*", |r| format!("sess_{}", id(r, BASE64URL, 21))),
        ("sum:*:n", |r| format!("sum:{}=:n", id(r, BASE64, 43))),
        ("jwt:*", |r| {
            format!(
                "jwt:eyJhbGciOiJIUzI1NiJ9.eyJzdWIi{}.{}",
                id(r, BASE64URL, 40),
                id(r, BASE64URL, 43)
            )
        }),
        ("user:*:profile", |r| format!("user:{}:profile", id(r, LETTERS, 7))),
        ("user_*_last_seen", |r| format!("user_{}_last_seen", id(r, LETTERS, 7))),
        ("{*}:cart", |r| format!("{{{}}}:cart", id(r, LETTERS, 7))),
        ("chat:*:*", |r| format!("chat:{}:{}", id(r, LETTERS, 7), id(r, LETTERS, 7))),
        ("u:*:post:*", |r| format!("u:{}:post:{}", id(r, LETTERS, 7), id(r, LETTERS, 9))),
        ("order:*", |r| format!("order:{}", id(r, BASE36, 8))),
    ];
    for (family, name) in cases {
        for keys in [400, 5000] {
            let mut random = Rng::with_seed(keys);
            let families = counted(&[], (0..keys).map(|_| name(&mut random)));
            assert_eq!(listed(&families.table()), [format!("{family} {keys}")]);
        }
    }
}

#[test]
fn kinds_of_keys_stay_apart_however_many_keys_each_has() {
    let mut random = Rng::with_seed(1);
    let kinds: Vec<String> = (0..100).map(|_| id(&mut random, LETTERS, 6)).collect();
    let keys = (0..3000).map(|number| format!("app:{}:{number}", kinds[number % 100]));
    assert_eq!(counted(&[], keys).table().names(), 100);
    assert_eq!(counted(&[], kinds.iter().map(|kind| format!("{kind}:1"))).table().names(), 100);
    let settings = kinds[..30].iter().map(|kind| format!("config:{kind}"));
    assert_eq!(counted(&[], settings).table().names(), 30);
}

#[test]
fn learning_spares_families_that_were_good_and_those_of_the_operator() {
    let mut random = Rng::with_seed(1);
    let keys = (0..500).flat_map(|number| {
        let name = id(&mut random, LETTERS, 8);
        [
            format!("c:{name}"),
            format!("c:page_{number}"),
            format!("c:list:{number}"),
            format!("c:vip{name}"),
        ]
    });
    let expected = ["c:* 500", "c:page_* 500", "c:list:* 500", "c:vip* 500"];
    assert_eq!(listed(&counted(&["c:vip*"], keys).table()), expected);
}

#[test]
fn an_id_that_reads_as_a_name_rejoins_its_family() {
    let keys = ["o:k3x9q2mz", "o:abc4defg", "oauth2token:1", "ec2instances:1"].map(String::from);
    assert_eq!(
        listed(&counted(&[], keys).table()),
        ["o:* 2", "oauth2token:* 1", "ec2instances:* 1"]
    );
}

#[test]
fn what_was_learned_outlasts_a_restart() {
    let mut random = Rng::with_seed(1);
    let keys = (0..100).map(|_| format!("user:{}", id(&mut random, LETTERS, 8)));
    let mut name = b"user:ann".to_vec();
    counted(&[], keys).restarted().learned.fold(&mut name);
    assert_eq!(name, b"user:*");
}

#[test]
fn prefixes_gather_several_families_and_repeat_nothing() {
    let emails =
        ["wait", "active", "7", "7:lock", "8:logs"].map(|key| format!("bull:emails:{key}"));
    let others = ["user:1:cart", "user:2:name", "lone:1"].map(String::from);
    let families = counted(&[], emails.into_iter().chain(others));
    assert_eq!(listed(&roll_up(&families.table())), ["bull:emails:* 5", "user:* 2"]);
}
