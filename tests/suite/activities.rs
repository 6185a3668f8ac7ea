//! What the server does besides commands.
