//! The ways in which people write a value. Use as `#[serde(with = "spelling")]`.
//!
//! An error here is a cause, then [`REMEDY`], then what to do.

use std::fmt;
use std::marker::PhantomData;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use serde::de::value::{I64Deserializer, StrDeserializer};
use serde::de::{self, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tango_dataplane::PortRange;
use tango_wire::book::Slot;
use tango_wire::{PathId, PublicKey, Signing};

pub const REMEDY: &str = "; ";

/// A value written as one string or number.
pub trait Word: Sized {
    /// What is expected, to follow "write".
    const FORM: &'static str;
    /// `text` is trimmed. An error is the cause alone.
    fn read(text: &str) -> Result<Self, String>;
    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error>;
}

/// A [`Word`], an optional one or a list of them.
pub trait Spelled: Sized {
    fn spell<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error>;
    fn unspell<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error>;
}

pub fn serialize<T: Spelled, S: Serializer>(value: &T, to: S) -> Result<S::Ok, S::Error> {
    value.spell(to)
}

pub fn deserialize<'de, T: Spelled, D: Deserializer<'de>>(from: D) -> Result<T, D::Error> {
    T::unspell(from)
}

/// Reads one word outside a file, as on the command line.
pub fn parse<T: Word>(text: &str) -> Result<T, String> {
    T::read(text.trim()).map_err(|cause| format!("{cause}{REMEDY}write {}", T::FORM))
}

/// As a file would have it, less the quotes.
pub fn show(word: &impl Word) -> String {
    let written = word.write(serde_json::value::Serializer).unwrap_or_default();
    written.as_str().map_or_else(|| written.to_string(), Into::into)
}

struct Read<T>(T);
struct Written<'a, T>(&'a T);
struct One<T>(PhantomData<T>);
struct Many<T>(PhantomData<T>);

impl<'de, T: Word> Deserialize<'de> for Read<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(One(PhantomData)).map(Self)
    }
}

impl<T: Word> Serialize for Written<'_, T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.0.write(to)
    }
}

impl<T: Word> Visitor<'_> for One<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(T::FORM)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        parse(text).map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

impl<'de, T: Word> Visitor<'de> for Many<T> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a list in square brackets, each item {}", T::FORM)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<T>, E> {
        Ok(vec![Read::deserialize(StrDeserializer::new(text))?.0])
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Vec<T>, E> {
        Ok(vec![Read::deserialize(I64Deserializer::new(number))?.0])
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Vec<T>, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose()).map(|item| item.map(|Read(v)| v)).collect()
    }
}

impl<T: Word> Spelled for T {
    fn spell<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.write(to)
    }

    fn unspell<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Ok(Read::deserialize(from)?.0)
    }
}

impl<T: Word> Spelled for Option<T> {
    fn spell<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.as_ref().map(Written).serialize(to)
    }

    fn unspell<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Ok(Option::deserialize(from)?.map(|Read(value)| value))
    }
}

/// One word alone is a list of one.
impl<T: Word> Spelled for Vec<T> {
    fn spell<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(self.iter().map(Written))
    }

    fn unspell<'de, D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(Many(PhantomData))
    }
}

macro_rules! whole_numbers {
    ($($type:ty: $form:literal),*) => {$(
        impl Word for $type {
            const FORM: &'static str = $form;

            fn read(text: &str) -> Result<Self, String> {
                text.parse().map_err(|_| match text.parse::<i128>() {
                    Ok(_) => format!("{text} is out of range"),
                    Err(_) => format!("{text:?} is not a whole number"),
                })
            }

            fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                self.serialize(to)
            }
        }
    )*};
}

whole_numbers!(
    u8: "a whole number from 0 to 255",
    u16: "a whole number from 0 to 65535",
    u32: "a whole number from 0 to 4294967295",
    u64: "a whole number that is not negative"
);

/// Makes a [`Word`] of a type that is written as it displays.
macro_rules! displayed {
    ($type:ty, $form:literal, $read:expr) => {
        impl Word for $type {
            const FORM: &'static str = $form;

            fn read(text: &str) -> Result<Self, String> {
                $read(text)
            }

            fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
                to.collect_str(self)
            }
        }
    };
}

displayed!(String, "a name in quotes", |text: &str| Ok(text.to_owned()));
displayed!(
    IpAddr,
    "an address such as \"192.0.2.1\" or \"2001:db8::1\", with no length or port",
    |text: &str| { text.parse().map_err(|_| format!("{text:?} is not an IP address")) }
);
displayed!(
    SocketAddr,
    "an address and port such as \"192.0.2.1:7401\" or \"[2001:db8::1]:7401\"",
    |text: &str| { text.parse().map_err(|_| format!("{text:?} is not an IP address with a port")) }
);
displayed!(IpNet, "an address and length such as \"192.0.2.0/24\" or \"2001:db8::/48\"", |text: &str| {
    // The standard library reads the address, because it refuses the leading zeros that some take for octal.
    let parts =
        text.split_once('/').and_then(|(address, length)| address.parse().ok().zip(length.parse().ok()));
    parts
        .and_then(|(address, length)| IpNet::new(address, length).ok())
        .ok_or(format!("{text:?} is not a prefix"))
});
displayed!(PublicKey, "what `tango pubkey` prints at the peer", |text: &str| {
    text.parse().map_err(|error: tango_wire::KeyError| error.to_string())
});
displayed!(Signing, "\"packet\" or \"book\"", |text: &str| {
    choose(text, "a way to sign", &[("packet", Signing::Packet), ("book", Signing::Book)])
});
displayed!(Slot, "\"1ms\", \"4ms\", \"16ms\", \"64ms\" or \"256ms\"", |text: &str| {
    let length = Duration::read(text)?;
    let named = |slot: &Slot| Duration::read(&slot.to_string()) == Ok(length);
    Slot::ALL.into_iter().find(named).ok_or(format!("no slot is {text:?} long"))
});

/// One of a fixed set of words, in any case.
pub fn choose<T: Copy>(text: &str, what: &str, choices: &[(&str, T)]) -> Result<T, String> {
    let chosen = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
    chosen.map(|&(_, value)| value).ok_or_else(|| format!("{text:?} is not {what}"))
}

impl Word for Duration {
    const FORM: &'static str = "a number and a unit (us, ms, s, m, h or d), such as \"10ms\"";

    fn read(text: &str) -> Result<Self, String> {
        let joined: String = text.split_whitespace().collect();
        // To humantime a capital M is a month, which nobody means here.
        humantime::parse_duration(&joined.to_lowercase()).map_err(|_| match text.parse::<u64>() {
            Ok(_) => format!("{text} has no unit"),
            Err(_) => format!("{text:?} is not a length of time"),
        })
    }

    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(&humantime::format_duration(*self))
    }
}

/// A share from 0 to 1, written as a percentage and kept to six decimals of one so that it reads back equal.
impl Word for f64 {
    const FORM: &'static str = "a percentage from \"0%\" to \"100%\", such as \"0.5%\"";

    fn read(text: &str) -> Result<Self, String> {
        let percent = text.strip_suffix('%').and_then(|number| number.trim().parse::<f64>().ok());
        let percent = percent.filter(|percent| (0.0..=100.0).contains(percent));
        percent.map(|percent| (percent * 1e6).round() / 1e8).ok_or(format!("{text:?} is not a percentage"))
    }

    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_str(&format_args!("{}%", (self * 1e8).round() / 1e6))
    }
}

impl Word for PathId {
    const FORM: &'static str = "a path's number, from 0 to 31";

    fn read(text: &str) -> Result<Self, String> {
        text.parse::<u8>().ok().and_then(Self::new).ok_or(format!("there is no path {text}"))
    }

    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.get().serialize(to)
    }
}

impl Word for PortRange {
    const FORM: &'static str = "a port such as 443, or a range from low to high such as \"5060-5061\"";

    fn read(text: &str) -> Result<Self, String> {
        let (low, high) = text.split_once(['-', '–']).unwrap_or((text, text));
        let ends = low.trim().parse().ok().zip(high.trim().parse().ok());
        let range = ends.map(|(low, high)| low..=high).filter(|range| !range.is_empty());
        range.ok_or(format!("{text:?} is not a port or a range of ports"))
    }

    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        match (self.start(), self.end()) {
            (low, high) if low == high => low.serialize(to),
            (low, high) => to.collect_str(&format_args!("{low}-{high}")),
        }
    }
}

/// An AS number: `64500`, `"AS64500"` or the dotted `"1.10"`. Use `#[serde(with = "spelling::asn")]` on a `u32`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Asn(pub u32);

impl Word for Asn {
    const FORM: &'static str = "an AS number such as 64500 or \"AS64500\"";

    fn read(text: &str) -> Result<Self, String> {
        let lower = text.to_ascii_lowercase();
        let digits = lower.strip_prefix("asn").or(lower.strip_prefix("as")).unwrap_or(&lower).trim();
        let half = |digits: &str| digits.parse::<u16>().ok().map(u32::from);
        let number = match digits.split_once('.') {
            Some((high, low)) => half(high).zip(half(low)).map(|(high, low)| high << 16 | low),
            None => digits.parse().ok(),
        };
        number.filter(|&number| number != 0).map(Self).ok_or(format!("{text:?} is not an AS number"))
    }

    fn write<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(to)
    }
}

pub mod asn {
    use super::{Asn, Deserializer, Serializer, Spelled};

    pub fn serialize<S: Serializer>(number: &u32, to: S) -> Result<S::Ok, S::Error> {
        Asn(*number).spell(to)
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(from: D) -> Result<u32, D::Error> {
        Ok(Asn::unspell(from)?.0)
    }
}
