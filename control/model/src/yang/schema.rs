//! The descriptors with their YANG options, in a form that is quick to walk.

use std::sync::LazyLock;

use foldhash::HashMap;
use prost_reflect::{
    DescriptorPool, DynamicMessage, EnumDescriptor, FieldDescriptor, Kind, MessageDescriptor,
};

use crate::proto::{self, YangNode};

struct Schema {
    messages: Vec<Message>,
    enums: Vec<Enum>,
    /// A full name's position in whichever of the two lists has it.
    positions: HashMap<String, usize>,
}

pub struct Message {
    pub fields: Vec<Field>,
    by_tag: Vec<Option<u8>>,
}

pub struct Field {
    pub tag: u32,
    /// The field's bit in a bit set of its message's fields.
    pub bit: u64,
    /// The fields in the other cases of its choices.
    pub excludes: u64,
    pub name: String,
    pub kind: Type,
    pub repeated: bool,
    /// The field has no protobuf presence, so an absent value means zero.
    pub implicit: bool,
    pub options: YangNode,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Type {
    U32,
    U64,
    Bool,
    Text,
    Binary,
    Enum(usize),
    Message(usize),
}

pub struct Enum {
    pub values: Vec<EnumValue>,
}

pub struct EnumValue {
    pub number: u64,
    pub name: String,
    /// The YANG module of the value if it is an identity, and otherwise empty.
    pub module: String,
    pub aliases: Vec<String>,
}

static SCHEMA: LazyLock<Schema> = LazyLock::new(|| {
    let pool = DescriptorPool::decode(proto::DESCRIPTORS).expect("protoc wrote the descriptors");
    let ours = |name: &str| name.starts_with("kedge.");
    let messages: Vec<_> = pool
        .all_messages()
        .filter(|m| ours(m.full_name()))
        .collect();
    let enums: Vec<_> = pool.all_enums().filter(|e| ours(e.full_name())).collect();
    let message_names = messages.iter().map(|m| m.full_name().to_owned()).zip(0..);
    let enum_names = enums.iter().map(|e| e.full_name().to_owned()).zip(0..);
    let positions = message_names.chain(enum_names).collect();
    Schema {
        messages: messages
            .iter()
            .map(|m| Message::new(m, &positions))
            .collect(),
        enums: enums.iter().map(Enum::new).collect(),
        positions,
    }
});

pub fn of<M: prost::Name>() -> &'static Message {
    &SCHEMA.messages[SCHEMA.positions[&M::full_name()]]
}

pub fn enumeration(full_name: &str) -> &'static Enum {
    &SCHEMA.enums[SCHEMA.positions[full_name]]
}

fn option(options: &DynamicMessage, name: &str) -> Option<prost_reflect::Value> {
    let mut extensions = options.extensions();
    let found = extensions.find(|(extension, _)| extension.name() == name);
    found.map(|(_, value)| value.clone())
}

fn node(options: &DynamicMessage, name: &str) -> YangNode {
    let node = option(options, name).and_then(|value| value.as_message()?.transcode_to().ok());
    node.unwrap_or_default()
}

fn yang_name(options: &YangNode, proto_name: &str) -> String {
    match options.name.as_str() {
        "" => proto_name.to_lowercase().replace('_', "-"),
        name => name.to_owned(),
    }
}

impl Message {
    fn new(descriptor: &MessageDescriptor, positions: &HashMap<String, usize>) -> Self {
        let name = descriptor.full_name();
        assert!(descriptor.fields().len() <= 64, "{name} is too wide");
        let fields = descriptor.fields().zip(0..);
        let mut fields: Vec<_> = fields
            .map(|(field, position)| Field::new(&field, position, positions))
            .collect();
        let mut by_tag = Vec::new();
        for position in 0..fields.len() {
            let rivals = fields.iter().filter(|other| fields[position].rivals(other));
            fields[position].excludes = rivals.map(|other| other.bit).sum();
            let tag = fields[position].tag as usize;
            by_tag.resize(by_tag.len().max(tag + 1), None);
            by_tag[tag] = Some(position as u8);
        }
        Self { fields, by_tag }
    }

    pub fn field(&self, tag: u64) -> Option<&Field> {
        let position = (*self.by_tag.get(tag as usize)?)?;
        Some(&self.fields[usize::from(position)])
    }

    /// The field that a member's name stands for, after the inline fields that lead to it.
    pub fn member(&'static self, name: &str, module: &str) -> Option<Vec<&'static Field>> {
        let (prefix, local) = match name.split_once(':') {
            Some((prefix, local)) => (Some(prefix), local),
            None => (None, name),
        };
        let named = |field: &Field| {
            field.name == local || field.options.alias.iter().any(|alias| alias == local)
        };
        let wanted = prefix.unwrap_or(module);
        let exact = self.search(module, &|field, module| {
            named(field) && (module == wanted || field.options.wide && wanted == "kedge")
        });
        exact.or_else(|| self.search(module, &|field, _| prefix.is_none() && named(field)))
    }

    pub fn search(
        &'static self,
        module: &str,
        wanted: &dyn Fn(&Field, &str) -> bool,
    ) -> Option<Vec<&'static Field>> {
        self.fields.iter().find_map(|field| match field.message() {
            Some(inner) if field.options.inline => {
                let mut chain = inner.search(field.module(module), wanted)?;
                chain.insert(0, field);
                Some(chain)
            }
            _ => wanted(field, field.module(module)).then(|| vec![field]),
        })
    }
}

impl Field {
    fn new(descriptor: &FieldDescriptor, position: u32, types: &HashMap<String, usize>) -> Self {
        let mut options = node(&descriptor.options(), "yang");
        if let Some(oneof) = descriptor.containing_oneof() {
            let case = format!("{}/{}", oneof.name(), descriptor.name());
            options.case.push(case);
        }
        let kind = match descriptor.kind() {
            Kind::Uint32 => Type::U32,
            Kind::Uint64 => Type::U64,
            Kind::Bool => Type::Bool,
            Kind::String => Type::Text,
            Kind::Bytes => Type::Binary,
            Kind::Enum(inner) => Type::Enum(types[inner.full_name()]),
            Kind::Message(inner) => Type::Message(types[inner.full_name()]),
            _ => panic!("{} has a type without a YANG form", descriptor.full_name()),
        };
        Self {
            tag: descriptor.number(),
            bit: 1 << position,
            excludes: 0,
            name: yang_name(&options, descriptor.name()),
            kind,
            repeated: descriptor.is_list(),
            implicit: !descriptor.is_list() && !descriptor.supports_presence(),
            options,
        }
    }

    fn rivals(&self, other: &Self) -> bool {
        let choice = |case: &str| case.split('/').next().map(str::to_owned);
        let (mine, theirs) = (&self.options.case, &other.options.case);
        mine.iter()
            .any(|a| theirs.iter().any(|b| a != b && choice(a) == choice(b)))
    }

    pub fn message(&self) -> Option<&'static Message> {
        match self.kind {
            Type::Message(position) => Some(&SCHEMA.messages[position]),
            _ => None,
        }
    }

    pub fn enumeration(&self) -> Option<&'static Enum> {
        match self.kind {
            Type::Enum(position) => Some(&SCHEMA.enums[position]),
            _ => None,
        }
    }

    pub fn module<'a>(&'a self, parent: &'a str) -> &'a str {
        match self.options.module.as_str() {
            "" => parent,
            own => own,
        }
    }

    /// Its name as a member of a node of the module `parent` (RFC 7951 §4).
    pub fn member_name(&self, parent: &str) -> String {
        match self.module(parent) {
            module if module == parent => self.name.clone(),
            module => format!("{module}:{}", self.name),
        }
    }

    /// The key leaves of a list.
    pub fn keys(&self) -> impl Iterator<Item = &'static Field> {
        let fields = self.message().map_or(&[][..], |entry| &entry.fields);
        let names = self.options.key.split_ascii_whitespace();
        names.filter_map(|name| fields.iter().find(|field| field.name == name))
    }

    pub fn is_keyed(&self) -> bool {
        !self.options.key.is_empty()
    }

    /// A leaf-list whose values are a set.
    pub fn is_set(&self) -> bool {
        self.repeated && self.message().is_none() && !self.options.bits && !self.options.sequence
    }
}

impl Enum {
    fn new(descriptor: &EnumDescriptor) -> Self {
        let module = option(&descriptor.options(), "identities");
        let module = module.as_ref().and_then(|module| module.as_str());
        let zero = descriptor.default_value();
        let prefix = zero.name().strip_suffix("UNSPECIFIED").unwrap_or("");
        let values = descriptor.values().filter(|value| value.number() != 0);
        let values = values.map(|value| {
            let options = node(&value.options(), "yang_value");
            let bare = value.name().strip_prefix(prefix).unwrap_or(value.name());
            EnumValue {
                number: value.number() as u64,
                name: yang_name(&options, bare),
                module: match options.module.as_str() {
                    "" => module.unwrap_or("").to_owned(),
                    own => own.to_owned(),
                },
                aliases: options.alias,
            }
        });
        Self {
            values: values.collect(),
        }
    }

    pub fn value(&self, number: u64) -> Option<&EnumValue> {
        self.values.iter().find(|value| value.number == number)
    }
}

impl std::fmt::Display for EnumValue {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.module.as_str() {
            "" => f.write_str(&self.name),
            module => write!(f, "{module}:{}", self.name),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_is_a_field_of_its_list() {
        for field in SCHEMA.messages.iter().flat_map(|message| &message.fields) {
            let named = field.options.key.split_ascii_whitespace().count();
            assert_eq!(field.keys().count(), named, "{}", field.name);
        }
    }
}
