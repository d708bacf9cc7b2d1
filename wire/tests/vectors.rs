//! Test vectors for `docs/protocol.md`. They were computed from its text with other libraries than ours.
//!
//! The initiator's and responder's private keys are 32 bytes of 1 and 2, and their ephemeral keys of 3 and 4.

use tango_wire::book::Slot;
use tango_wire::handshake::Pairing;
use tango_wire::update::{self, Assignment};
use tango_wire::{
    ClassId, Header, Identity, Kind, PathId, Secret, Signing, Statement, Tenure, Timestamp, book, control,
    tag,
};

const INIT: &str = "14000000000000000000000095a36499176bd5f373088aeb47a4e4d75dfedd3b6bd47f6fa28ee15d\
    969d5bb0ea53774d488bdaf9df1c6e0124b3ef229b039fb77c24d5386be1eee4352c73d574db84b6";
const RESPONSE: &str = "15000000abcdef000000000066ec05d74e6d4745a61e5551d666ebdaac01b2209e86354fb853237b\
    5de0f4fab13c7fcbf433a61c019369617fecf10b0f2edf78234ebcbf01a85ffc10699b678786f043";
const PACKET: &str = "10000201123456012345678900000700000186a3159fec0673f9bd83";
const BOOK: &str = "10010201123456012345678900000700000186a30ab7a7fb00000001";
const UPDATE: &str = "12000000123456000000000000000700000186a3c30b586bddccbed4";
const CONTROL: &str = "13000000123456000000000000000700000186a30000000000000000194e957c1b069e01574c9973\
    9c9fdfc88d15b2bd272c6e";
/// For each length of slot, under a book key of 32 bytes of 5.
const TIME_SIGNATURES: [&str; 5] = ["00c73f0f", "8cb32661", "edb731fe", "8b4ecad5", "7adeafae"];
const STATEMENT: &str = "7d5d3b0384da9200ef871622e9d907f5";

fn hex(bytes: impl AsRef<[u8]>) -> String {
    bytes.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn every_kind_of_packet_matches_the_specification() {
    let [x, y] = [1, 2].map(|byte| Identity::new(Secret::new([byte; 32])));
    let (initiator, responder) =
        (Pairing::new(x.clone(), y.public(), None), Pairing::new(y, x.public(), None));
    let (initiation, init) = initiator.initiate(Secret::new([3; 32]), b"ping").unwrap();
    assert_eq!(hex(&init), INIT);
    let (header, body) = Header::parse(&init).unwrap();
    let (acceptance, _) = responder.accept(Secret::new([4; 32]), &header, body).unwrap();
    let (_, response) = acceptance.respond(0xab_cdef.into(), b"pong").unwrap();
    assert_eq!(hex(&response), RESPONSE);
    let (header, body) = Header::parse(&response).unwrap();
    let keys = initiation.finish(&header, body).unwrap().0.send;

    let (session, tenure) = (0x12_3456.into(), Tenure::new(7).unwrap());
    let (cursor, path, class) =
        (tenure.at(100_003).unwrap(), PathId::new(2).unwrap(), ClassId::new(1).unwrap());
    let timestamp = Timestamp::from_ticks(0x01_2345_6789);
    let data = Header { path, class, timestamp, ..Header::new(Kind::Data, session, cursor) };
    assert_eq!(hex(Header { tag: tag::compute(&keys.tag, &data, b"inner packet"), ..data }.encode()), PACKET);
    let data = Header { signing: Signing::Book, ..data };
    assert_eq!(hex(Header { tag: book::compute(&keys.book, Slot::default(), &data), ..data }.encode()), BOOK);
    let signature = |slot| hex(&book::compute(&Secret::new([5; 32]), slot, &data)[..4]);
    assert_eq!(Slot::ALL.map(signature), TIME_SIGNATURES);
    assert_eq!(hex(update::seal(&keys, session, class, Assignment { path, index: cursor }).encode()), UPDATE);
    assert_eq!(hex(control::seal(&keys, session, cursor, b"message")), CONTROL);
    assert_eq!(hex(Statement::new(&x, tenure).mac), STATEMENT);
}
