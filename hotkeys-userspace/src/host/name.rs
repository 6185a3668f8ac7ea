//! What a server is called among others: `6379`, `cache:6379`, `shop/cache-0:6379`.

use std::fmt;

use crate::server::listeners::Listener;

/// Escaped text. Servers of the host come first, and ports are in the order of their numbers.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    container: Option<String>,
    port: Option<u16>,
    text: String,
}

impl Name {
    /// A server without a port goes by its socket's path.
    pub fn new(container: Option<String>, listener: &Listener) -> Self {
        let port = listener.port();
        let socket = port.map_or_else(|| listener.to_string(), |port| port.to_string());
        let text = container.as_ref().map_or(socket.clone(), |name| format!("{name}:{socket}"));
        Self { container, port, text }
    }

    /// For a server whose name another has already.
    pub fn with_pid(self, pid: i32) -> Self {
        Self { text: format!("{}@{pid}", self.text), ..self }
    }

    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub fn container(&self) -> Option<&str> {
        self.container.as_deref()
    }

    pub fn port(&self) -> Option<u16> {
        self.port
    }

    /// The whole name, the container and the port.
    pub fn aliases(&self) -> impl Iterator<Item = String> {
        let port = self.port.map(|port| port.to_string());
        [Some(self.text.clone()), self.container.clone(), port].into_iter().flatten()
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}
