//! What must hold for any input to each parser. The fuzz targets and the property tests share these.

mod clients;
mod probe;
mod reports;
mod server;

pub use self::{clients::*, probe::*, reports::*, server::*};
