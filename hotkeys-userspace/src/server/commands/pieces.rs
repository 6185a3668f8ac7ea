//! Asks for the command table a few commands at a time. The whole of it takes up to some megabytes of
//! the server's memory, for which a full cache would evict keys.

use anyhow::Result;
use redis::Value;

use super::{CommandTable, items};
use crate::server::control::Control;

/// The commands of Redis 5.0 to 6.2, which cannot list their names.
const OLD_NAMES: &str = "\
    acl append asking auth bgrewriteaof bgsave bitcount bitfield bitfield_ro bitop bitpos blmove \
    blpop brpop brpoplpush bzpopmax bzpopmin client cluster command config copy dbsize debug decr \
    decrby del discard dump echo eval evalsha exec exists expire expireat failover flushall \
    flushdb geoadd geodist geohash geopos georadius georadius_ro georadiusbymember \
    georadiusbymember_ro geosearch geosearchstore get getbit getdel getex getrange getset hdel \
    hello hexists hget hgetall hincrby hincrbyfloat hkeys hlen hmget hmset host: hrandfield hscan \
    hset hsetnx hstrlen hvals incr incrby incrbyfloat info keys lastsave latency lindex linsert \
    llen lmove lolwut lpop lpos lpush lpushx lrange lrem lset ltrim memory mget migrate module \
    monitor move mset msetnx multi object persist pexpire pexpireat pfadd pfcount pfdebug pfmerge \
    pfselftest ping post psetex psubscribe psync pttl publish pubsub punsubscribe randomkey \
    readonly readwrite rename renamenx replconf replicaof reset restore restore-asking role rpop \
    rpoplpush rpush rpushx sadd save scan scard script sdiff sdiffstore select set setbit setex \
    setnx setrange shutdown sinter sinterstore sismember slaveof slowlog smembers smismember smove \
    sort spop srandmember srem sscan stralgo strlen subscribe substr sunion sunionstore swapdb \
    sync time touch ttl type unlink unsubscribe unwatch wait watch xack xadd xautoclaim xclaim \
    xdel xgroup xinfo xlen xpending xrange xread xreadgroup xrevrange xsetid xtrim zadd zcard \
    zcount zdiff zdiffstore zincrby zinter zinterstore zlexcount zmscore zpopmax zpopmin \
    zrandmember zrange zrangebylex zrangebyscore zrangestore zrank zrem zremrangebylex \
    zremrangebyrank zremrangebyscore zrevrange zrevrangebylex zrevrangebyscore zrevrank zscan \
    zscore zunion zunionstore \
";

/// Returns false if some commands were not found by name, as renamed ones are not.
pub fn fetch(table: &mut CommandTable, control: &mut Control) -> Result<bool> {
    let names: Vec<String> = if control.is_at_least(7, 0) {
        control.query(&["COMMAND", "LIST"])?
    } else {
        OLD_NAMES.split_whitespace().map(String::from).collect()
    };
    // Subcommands come with their parents.
    let names: Vec<&str> =
        names.iter().map(String::as_str).filter(|it| !it.contains('|')).collect();
    // Redis 5 takes a block of 16 kB for each command that it describes.
    let at_once = if control.is_at_least(6, 0) { 4 } else { 1 };
    let mut found = 0;
    for piece in names.chunks(at_once) {
        let reply: Value = control.query(&[&["COMMAND", "INFO"], piece].concat())?;
        found += items(&reply).iter().filter(|entry| **entry != Value::Nil).count();
        table.absorb(&reply)?;
    }
    let all = if control.is_at_least(7, 0) {
        names.len()
    } else {
        control.query(&["COMMAND", "COUNT"])?
    };
    Ok(found >= all)
}
