//! The server that the engine is attached to, with all that watches it.

use std::sync::Arc;

use anyhow::Result;

use super::attachment::Attachment;
use crate::{
    activity::Clock,
    lookout::{Lookout, Reader},
    server::commands::CommandTable,
};

pub struct Observed {
    pub attachment: Attachment,
    pub table: Arc<CommandTable>,
    pub lookout: Lookout,
}

impl Observed {
    pub fn new(mut attachment: Attachment, table: Arc<CommandTable>) -> Result<Self> {
        let Attachment { probes, process, calibration, .. } = &mut attachment;
        probes.configure(|config| {
            config.options.current_client = calibration.running.current_client
        })?;
        let reader =
            Reader::new(process.clone(), calibration.clone(), table.clone(), probes.peer_finder());
        Ok(Self { lookout: Lookout::start(reader)?, attachment, table })
    }

    pub fn set_table(&mut self, table: Arc<CommandTable>) -> Result<()> {
        self.lookout.with_reader(|reader| reader.set_table(table.clone()));
        self.table = table;
        self.attachment.probes.install(&self.table)
    }

    /// Leaves nothing that costs the server anything.
    pub fn stand_down(&mut self) {
        self.attachment.probes.disarm();
        self.attachment.probes.unwatch_sockets();
        self.lookout.set_sampling(false);
        self.attachment.clock.iter_mut().for_each(Clock::stop);
    }
}
