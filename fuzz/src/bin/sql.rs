#![no_main]

use tidemill_fuzz::node::SQL;

libfuzzer_sys::fuzz_target!(init: SQL.sow(), |input| (SQL.check)(input));
