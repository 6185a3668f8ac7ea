//! The rankings beside keys, and the causes.
