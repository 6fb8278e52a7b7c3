//! Each mistake in `ui/` gets the error in the `.stderr` file beside it. After a deliberate change,
//! run this with `TRYBUILD=overwrite` and read the difference.

#[test]
fn mistakes_are_pointed_at() {
    trybuild::TestCases::new().compile_fail("tests/ui/*.rs");
}
