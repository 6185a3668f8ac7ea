//! `MULTI`, `EXEC` and `DISCARD`, in which some libraries wrap every pipeline.

use super::{
    Client,
    command::{Command, Refusal, Verb},
    reply::Reply,
};

/// The memory that a connection's queue may take.
const MAX_QUEUED: usize = 1 << 20;

#[derive(Default)]
pub struct Transaction {
    queued: Vec<Command>,
    bytes: usize,
    /// A command was refused, so none will run.
    is_spoiled: bool,
}

impl Transaction {
    pub fn queue(&mut self, command: Command) -> Reply {
        let words = command.words.iter().map(|word| size_of_val(word) + word.len());
        self.bytes += size_of::<Command>() + words.sum::<usize>();
        if self.bytes > MAX_QUEUED {
            self.is_spoiled = true;
            return Reply::error("the transaction is over 1 MiB; send fewer commands in it");
        }
        self.queued.push(command);
        Reply::Status("QUEUED")
    }
}

impl Client {
    pub(super) fn multi(&mut self) -> Reply {
        if self.transaction.is_some() {
            return Reply::error("MULTI calls can not be nested");
        }
        self.transaction = Some(Transaction::default());
        Reply::OK
    }

    /// The commands then run one by one, so the limit on unsent output holds for them too.
    pub(super) fn exec(&mut self) -> Reply {
        match self.transaction.take() {
            None => Reply::error("EXEC without MULTI"),
            Some(Transaction { is_spoiled: true, .. }) => {
                Reply::Error("EXECABORT Transaction discarded because of previous errors.".into())
            }
            Some(Transaction { queued, .. }) => {
                self.executing = queued.into();
                Reply::ArrayOf(self.executing.len())
            }
        }
    }

    pub(super) fn discard(&mut self) -> Reply {
        self.transaction.take().map_or(Reply::error("DISCARD without MULTI"), |_| Reply::OK)
    }

    pub(super) fn refuse(&mut self, Refusal { verb, reply }: Refusal) -> Reply {
        if let (Some(Verb::Exec), Reply::Error(cause)) = (verb, &reply) {
            self.transaction = None;
            let cause = cause.trim_start_matches("ERR ");
            return Reply::Error(format!("EXECABORT Transaction discarded because of: {cause}"));
        }
        if let Some(transaction) = &mut self.transaction {
            transaction.is_spoiled = true;
        }
        reply
    }
}
