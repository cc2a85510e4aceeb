use encoding_rs::{
    Encoding, GBK, IBM866, KOI8_R, SHIFT_JIS, WINDOWS_1250, WINDOWS_1251, WINDOWS_1252, WINDOWS_1253, WINDOWS_1254,
    WINDOWS_1255, WINDOWS_1256,
};

use super::decode;

#[track_caller]
fn assert_read(encoding: &'static Encoding, names: &[&str]) {
    for name in names {
        let text = format!("id,name\n1,{name}\n");
        assert_eq!(decode(&encoding.encode(&text).0), Ok(text.clone()));
    }
}

#[test]
fn unicode_is_read_with_or_without_a_byte_order_mark() {
    const TEXT: &str = "code,name\r\n1,Montréal €\r\n";
    for mark in ["", "\u{feff}"] {
        let text = format!("{mark}{TEXT}");
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [text.as_bytes(), &little, &big] {
            assert_eq!(decode(bytes).unwrap(), TEXT);
        }
    }
}

#[test]
fn one_western_name_or_sign_is_enough() {
    assert_read(WINDOWS_1252, &["Montréal", "Müller", "Logroño", "Conceição", "Tromsø", "Forlì", "fête", "naïve"]);
    assert_read(WINDOWS_1252, &["Liège, Nîmes", "Ceará, Maranhão, Pará", "MÜNCHEN", "Côte d’Ivoire", "é"]);
    assert_read(WINDOWS_1252, &["£5", "Tea|£5", "¥500", "5 €", "20°C", "5 µm", "“a” – b", "1\u{a0}000"]);
}

#[test]
fn one_russian_name_is_enough() {
    assert_read(WINDOWS_1251, &["Москва", "Сочи", "Омск", "Уфа", "Орёл", "Ейск", "Юг", "такси", "МОСКВА"]);
    assert_read(WINDOWS_1251, &["«Северный край» № 2\n2,ХМАО\n3,Йошкар-Ола", "Яндекс Go"]);
}

#[test]
fn other_code_pages_are_told_apart() {
    assert_read(WINDOWS_1250, &["Łódź", "Wrocław", "Kraków, Gdańsk, Białystok", "České Budějovice, Přerov"]);
    assert_read(WINDOWS_1254, &["İstanbul, Şanlıurfa, Muğla"]);
    assert_read(KOI8_R, &["Москва, северный край"]);
    assert_read(IBM866, &["Москва, северный край"]);
    assert_read(WINDOWS_1253, &["Αθήνα, Θεσσαλονίκη, Πάτρα"]);
    assert_read(WINDOWS_1255, &["ירושלים, חיפה"]);
    assert_read(WINDOWS_1256, &["القاهرة, الرياض"]);
    assert_read(GBK, &["北京, 上海, 广州"]);
    assert_read(SHIFT_JIS, &["東京都, 大阪府, サッポロ"]);
}

#[test]
fn names_that_differ_in_one_letter_only_are_told_apart() {
    assert_read(WINDOWS_1250, &["Babić, Marić, Jurić, Perić", "Knežević", "Kovačič, Zupančič, Potočnik, Božič"]);
    assert_read(WINDOWS_1250, &["Novák, Dvořák, Jiří, Kovář, Kolář", "Tóth, Győr, Szőke, Erdős, Gödöllő"]);
    assert_read(
        WINDOWS_1252,
        &["Liège, Genève, Hélène, Michèle, Irène", "caffè, Mosè, Noè, tè", "Liège, Genève, Bègles"],
    );
    assert_read(WINDOWS_1252, &["Tromsø, Bodø, Søren, Bjørn", "Muñoz, Ibáñez, Peña, España", "Luleå, Umeå, Borås"]);
}

#[test]
fn the_telling_words_may_come_late() {
    assert_read(WINDOWS_1250, &[&("Kraków\n".repeat(20_000) + "Łódź")]);
}

#[test]
fn a_mixture_with_utf8_is_refused_with_its_line() {
    let error = decode(b"Montr\xc3\xa9al\nQu\xe9bec\nGen\xe8ve").unwrap_err();
    assert_eq!(error, "line 2 is not valid UTF-8; save the file as UTF-8");
}

#[test]
fn what_is_not_text_is_refused() {
    assert!(decode(b"\x1f\x8b\x08\0\0\0").unwrap_err().contains("not a text file"));
    assert!(decode(b"\xff\xfea\0b").unwrap_err().contains("UTF-16LE"));
}
