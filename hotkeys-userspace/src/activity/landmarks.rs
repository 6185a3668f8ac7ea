//! The functions whose presence on the stack says what the thread is doing. A build may lack any of
//! them or have inlined it, so each activity has several.

use std::{ops::Range, sync::LazyLock};

use foldhash::HashMap;

use super::Activity::{self, *};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clue {
    /// All that it calls is part of this activity.
    Task(Activity),
    /// It is this activity, but also runs tasks that are not.
    Setting(Activity),
    /// It mostly serves this activity, and counts only where nothing else is known.
    Hint(Activity),
    /// It waits for sockets.
    Wait,
    /// Its own time goes on waiting for sockets. Its handlers may do anything.
    EventLoop,
    /// Nothing above it matters.
    Root,
    /// Code of a TLS library.
    Tls,
    /// Code of the library that does a TLS library's arithmetic.
    Cryptography,
}

type Names = &'static [(Clue, &'static str)];

const SERVER: Names = &[
    (Clue::Task(Commands), "call"),
    (
        Clue::Task(Expiry),
        "activeExpireCycle activeExpireCycleJob activeExpireCycleTryExpire expireScanCallback \
         expireSlaveKeys expireReplicaKeys deleteExpiredKeyAndPropagate \
         deleteExpiredKeyAndPropagateWithDictIndex hashTypeDbActiveExpire activeSubexpires \
         estoreActiveExpire ebExpire fieldExpireScanCallback dbReclaimExpiredFields",
    ),
    (
        Clue::Task(Eviction),
        "performEvictions freeMemoryIfNeeded freeMemoryIfNeededAndSafe evictionTimeProc \
         evictionPoolPopulate deleteEvictedKeyAndPropagate",
    ),
    (
        Clue::Task(Connections),
        "acceptTcpHandler acceptTLSHandler acceptUnixHandler connSocketAcceptHandler \
         tlsAcceptHandler connUnixAcceptHandler acceptCommonHandler clientAcceptHandler \
         anetTcpAccept anetUnixAccept anetEnableTcpNoDelay anetKeepAlive createClient \
         assignClientToIOThread trySendAcceptToIOThreads fetchClientFromIOThread freeClient \
         freeClientAsync unlinkClient",
    ),
    (
        Clue::Task(Persistence),
        "redisFork serverFork rdbSaveBackground rdbSave rewriteAppendOnlyFileBackground \
         flushAppendOnlyFile aofWrite aofChildWriteDiffData aofRewriteBufferWrite \
         backgroundSaveDoneHandler backgroundRewriteDoneHandler startBgsaveForReplication \
         rdbSaveToSlavesSockets rdbSaveToReplicasSockets sendBulkToSlave sendBulkToReplica \
         rdbPipeReadHandler rdbPipeWriteHandler readSyncBulkPayload rdbLoad rdbLoadRio \
         rdbLoadRioWithLoadingCtx rdbLoadObject loadAppendOnlyFile loadAppendOnlyFiles",
    ),
    (
        Clue::Setting(Network),
        "readQueryFromClient processInputBuffer processMultibulkBuffer processInlineBuffer \
         parseInputBuffer processPendingCommandAndInputBuffer writeToClient sendReplyToClient \
         postWriteToClient handleClientsWithPendingWrites \
         handleClientsWithPendingWritesUsingThreads handleClientsWithPendingReadsUsingThreads \
         processIOThreadsReadDone processIOThreadsWriteDone processIOThreadsResponses \
         trySendReadToIOThreads trySendWriteToIOThreads trySendPollJobToIOThreads \
         handleClientsFromIOThread processClientsFromIOThread processClientsOfAllIOThreads \
         sendPendingClientsToIOThreads flushSlavesOutputBuffers flushReplicasOutputBuffers",
    ),
    (
        Clue::Setting(Other),
        "processCommand serverCron databasesCron clientsCron replicationCron clusterCron \
         clusterReadHandler clusterWriteHandler activeDefragCycle handleClientsBlockedOnKeys \
         moduleTimerHandler moduleHandleBlockedClients",
    ),
    (Clue::EventLoop, "aeMain aeProcessEvents aeApiPoll aePoll"),
    (Clue::Root, "main"),
];

/// In any library, and in a server that is linked statically.
const SYSTEM: Names = &[
    (Clue::Task(Connections), "accept accept4 SSL_accept SSL_do_handshake ossl_statem_accept"),
    (Clue::Task(Persistence), "fork _Fork fsync fdatasync sync_file_range"),
    (Clue::Setting(Network), "SSL_read SSL_write"),
    (Clue::Hint(Commands), "lzf_compress"),
    (Clue::Hint(Connections), "close shutdown setsockopt getpeername getsockname"),
    (Clue::Hint(Network), "read readv recv write writev send epoll_ctl"),
    (Clue::Wait, "epoll_wait epoll_pwait"),
];

fn index(tables: &[Names]) -> HashMap<&'static [u8], Clue> {
    let rows = tables.iter().copied().flatten();
    rows.flat_map(|&(clue, names)| names.split(' ').map(move |name| (name.as_bytes(), clue)))
        .collect()
}

pub fn in_server(symbol: &[u8]) -> Option<Clue> {
    static CLUES: LazyLock<HashMap<&[u8], Clue>> = LazyLock::new(|| index(&[SERVER, SYSTEM]));
    let function = function_of(symbol);
    CLUES.get(function).copied().or(function.ends_with(b"Command").then_some(Clue::Hint(Commands)))
}

pub fn in_library(symbol: &[u8]) -> Option<Clue> {
    static CLUES: LazyLock<HashMap<&[u8], Clue>> = LazyLock::new(|| index(&[SYSTEM]));
    CLUES.get(function_of(symbol)).copied()
}

/// The clue in all of a library's code, by its file's name.
pub fn of_library(file: &str) -> Option<Clue> {
    let known = [("libssl", Clue::Tls), ("libcrypto", Clue::Cryptography)];
    known.into_iter().find_map(|(prefix, clue)| file.starts_with(prefix).then_some(clue))
}

/// The compiler names the clones and pieces of `f` like `f.constprop.0` and `f.cold`.
fn function_of(symbol: &[u8]) -> &[u8] {
    symbol.split(|&byte| byte == b'.').next().unwrap_or(symbol)
}

/// Where the landmarks of one file lie, as linked.
#[derive(Default)]
pub struct Landmarks(Vec<(Range<u64>, Clue)>);

impl Landmarks {
    pub fn at(&self, address: u64) -> Option<Clue> {
        let after = self.0.partition_point(|(range, _)| range.start <= address);
        let (range, clue) = self.0[..after].last()?;
        range.contains(&address).then_some(*clue)
    }
}

impl FromIterator<(Range<u64>, Clue)> for Landmarks {
    fn from_iter<T: IntoIterator<Item = (Range<u64>, Clue)>>(found: T) -> Self {
        let mut all: Vec<_> = found.into_iter().filter(|(range, _)| !range.is_empty()).collect();
        all.sort_by_key(|(range, _)| range.start);
        all.dedup_by_key(|(range, _)| range.start);
        Self(all)
    }
}
