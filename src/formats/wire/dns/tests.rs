use hickory_proto::rr::rdata::TXT;
use proptest::prelude::*;

use super::*;

/// A reply with one TXT record for each list of strings.
pub(crate) fn txt_reply(question: &Question, records: &[&[&[u8]]]) -> Message {
    let query = Message::from_vec(&question.encode(7, false, false).unwrap()).unwrap();
    let mut message = query.into_response();
    for strings in records {
        let data = RData::TXT(TXT::try_new(strings.iter().copied()).unwrap());
        message.add_answer(Record::from_rdata(
            Name::from_ascii(&question.name).unwrap(),
            0,
            data,
        ));
    }
    message
}

fn shown(message: &Message, identity_name: Option<&str>) -> Vec<String> {
    let reply = Reply::parse(&message.to_vec().unwrap()).unwrap();
    reply
        .identifiers(identity_name)
        .iter()
        .map(ToString::to_string)
        .collect()
}

#[test]
fn strings_are_joined_and_records_sorted() {
    let message = txt_reply(&Question::chaos(ID_SERVER), &[&[b"z"], &[b"ns1", b".ams"]]);
    assert_eq!(shown(&message, None), ["ns1.ams z"]);
}

#[test]
fn a_version_or_an_empty_string_is_no_identifier() {
    assert!(
        shown(
            &txt_reply(&Question::chaos("version.bind."), &[&[b"9.18"]]),
            None
        )
        .is_empty()
    );
    assert!(shown(&txt_reply(&Question::chaos(HOSTNAME_BIND), &[&[b""]]), None).is_empty());
}

#[test]
fn an_identity_name_replaces_the_chaos_names() {
    let name = Some("who.example.");
    let ordinary = txt_reply(
        &Question::internet("who.example.", RecordType::TXT),
        &[&[b"a"]],
    );
    assert_eq!(shown(&ordinary, name), ["a"]);
    assert!(
        shown(
            &txt_reply(&Question::chaos(HOSTNAME_BIND), &[&[b"b"]]),
            name
        )
        .is_empty()
    );
}

#[test]
fn a_reply_may_leave_the_question_out_but_not_change_it() {
    let asked = Question::chaos(HOSTNAME_BIND);
    let fits = |message: &Message| {
        Reply::parse(&message.to_vec().unwrap())
            .unwrap()
            .answers(&asked)
    };
    let mut bare = txt_reply(&asked, &[&[b"a"]]);
    bare.queries.clear();
    assert!(fits(&bare));
    assert_eq!(shown(&bare, None), ["a"]);
    assert!(fits(&txt_reply(
        &Question::internet("HOSTNAME.bind.", RecordType::TXT),
        &[]
    )));
    assert!(!fits(&txt_reply(&Question::chaos(ID_SERVER), &[&[b"a"]])));
    assert!(
        !Reply::parse(&asked.encode(7, true, false).unwrap())
            .unwrap()
            .answers(&asked)
    );
}

proptest! {
    #![proptest_config(crate::testing::seeded(1024))]

    #[test]
    fn a_damaged_message_keeps_its_header(at in 12usize..60, byte: u8, length in 12usize..70) {
        let mut bytes = txt_reply(&Question::chaos(HOSTNAME_BIND), &[&[b"ns1.ams"]]).to_vec().unwrap();
        let at = at.min(bytes.len() - 1);
        bytes[at] = byte;
        bytes.truncate(length);
        prop_assert_eq!(Reply::parse(&bytes).unwrap().flag_names(), ["qr"]);
    }
}

#[test]
fn the_response_code_has_its_upper_bits() {
    let query = Question::chaos(ID_SERVER).encode(7, true, false).unwrap();
    let mut message = Message::from_vec(&query).unwrap().into_response();
    message.metadata.response_code = hickory_proto::op::ResponseCode::BADVERS;
    let reply = Reply::parse(&message.to_vec().unwrap()).unwrap();
    assert_eq!(reply.header().rcode.to_string(), "BADVERS");
    assert_eq!(reply.header().rcode, Rcode(16));
    assert!(reply.may_refuse_edns());
}

#[test]
fn a_check_is_a_name_and_perhaps_a_type() {
    let read = |text| Question::parse_check(text).map(|question| question.as_check());
    for (text, check) in [
        ("WWW.example", "www.example./A"),
        ("bank.example./ns", "bank.example./NS"),
        ("example/TYPE65280", "example./TYPE65280"),
        ("./DNSKEY", "./DNSKEY"),
    ] {
        assert_eq!(read(text).as_deref(), Ok(check));
        assert_eq!(read(check).as_deref(), Ok(check));
    }
    for text in [
        "",
        "example/",
        "example/AXFR",
        "example/ANY",
        "example/no-type",
    ] {
        assert!(read(text).is_err(), "{text}");
    }
}
