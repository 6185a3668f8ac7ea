//! What people see: the report's tables, and the live view.

pub mod fleet;
mod format;
pub mod remote;
pub mod table;
pub mod top;
