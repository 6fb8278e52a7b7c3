//! The public names of the policies.

use std::fmt;
use std::str::FromStr;

/// How a full cache chooses what to evict.
///
/// ```
/// use tidecache::Policy;
///
/// assert_eq!("car".parse(), Ok(Policy::Car));
/// assert_eq!(Policy::Arc.to_string(), "arc");
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Policy {
    /// `arc`: balances recency against frequency (Megiddo and Modha, 2003).
    Arc,
    /// `car`: ARC on two clocks, so that a hit only sets a bit (Bansal and Modha, 2004).
    #[default]
    Car,
}

impl Policy {
    /// Every policy.
    pub const ALL: &'static [Policy] = &[Self::Arc, Self::Car];

    fn name(self) -> &'static str {
        match self {
            Self::Arc => "arc",
            Self::Car => "car",
        }
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Policy {
    type Err = ParsePolicyError;

    /// Ignores letter case and surrounding space.
    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let found = Self::ALL.iter().find(|policy| policy.name().eq_ignore_ascii_case(name.trim()));
        found.copied().ok_or_else(|| ParsePolicyError { name: name.to_owned() })
    }
}

/// The error for a name that no [`Policy`] has. Its message lists the valid ones.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParsePolicyError {
    name: String,
}

impl fmt::Display for ParsePolicyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = Policy::ALL.iter().map(|policy| policy.name()).collect();
        write!(f, "unknown policy {:?}: choose one of {}", self.name, names.join(", "))
    }
}

impl std::error::Error for ParsePolicyError {}
