//! The Prometheus exporter: a watch on each server that is read and begun afresh every interval.

pub mod http;
mod page;
mod render;
mod series;

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use tokio::{sync::Semaphore, time::MissedTickBehavior};

use self::{page::Page, render::Counters};
use crate::{
    host::Watches,
    listen::{self, Listener},
    secret::Secret,
};

const MAX_CONNECTIONS: usize = 16;

pub struct Exporter {
    pub listener: Listener,
    pub watches: Watches,
    pub password: Option<Secret>,
    pub interval: Duration,
    /// Rows of each ranking by each metric.
    pub count: usize,
}

impl Exporter {
    /// A scrape only copies the last interval's text, so scrapers cannot load the server.
    pub async fn serve(self) {
        let Self { listener, watches, password, interval, count } = self;
        let listeners = [listener];
        let mut counters = Counters::default();
        let first = counters.render(&watches.read(count, true).await);
        let page = Mutex::new(Arc::new(Page::new(first, interval)));
        let lock_page = || page.lock().unwrap_or_else(PoisonError::into_inner);

        let rotate = async {
            let mut ticks =
                tokio::time::interval_at(tokio::time::Instant::now() + interval, interval);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            loop {
                ticks.tick().await;
                let text = counters.render(&watches.read(count, true).await);
                *lock_page() = Arc::new(Page::new(text, interval));
            }
        };
        let answer = async {
            let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
            loop {
                let stream = listen::accept(&listeners).await;
                let Ok(place) = places.clone().try_acquire_owned() else { continue };
                let (page, password) = (lock_page().clone(), password.clone());
                tokio::spawn(async move {
                    if let Err(error) = http::answer(stream, page, password.as_ref()).await {
                        log::debug!("a scrape failed: {error}");
                    }
                    drop(place);
                });
            }
        };
        tokio::join!(rotate, answer);
    }
}
