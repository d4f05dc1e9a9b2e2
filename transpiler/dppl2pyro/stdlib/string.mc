-- Strings, which are sequences of characters. `int2string` and `float2string` are built in.

include "char.mc"

let emptyStr : String = ""
let eqString : String -> String -> Bool = lam left. lam right. eqSeq eqc left right
let neqString : String -> String -> Bool = lam left. lam right. not (eqString left right)
let cmpString : String -> String -> Int = lam left. lam right. seqCmp cmpChar left right
let ltString : String -> String -> Bool = lam left. lam right. lti (cmpString left right) 0
let gtString : String -> String -> Bool = lam left. lam right. ltString right left
let str2upper : String -> String = lam text. map char2upper text
let str2lower : String -> String = lam text. map char2lower text
let strJoin : String -> [String] -> String = lam between. lam pieces. seqJoin between pieces
let strStartsWith : String -> String -> Bool = lam start. lam text. isPrefix eqc start text
let strEndsWith : String -> String -> Bool = lam ending. lam text. isSuffix eqc ending text
let strIndex = lam letter. lam text. index (eqc letter) text
let strLastIndex = lam letter. lam text. lastIndex (eqc letter) text
let digit2char : Int -> Char = lam digit. get "0123456789" digit

let stringIsInt : String -> Bool = lam text.
  let digits = if strStartsWith "-" text then tail text else text in
  and (not (null digits)) (forAll isDigit digits)

let string2int : String -> Int = lam text.
  let number = lam digits. foldl (lam n. lam digit. addi (muli 10 n) (cmpChar digit '0')) 0 digits in
  if not (stringIsInt text) then error (concat "not an integer: " text)
  else if strStartsWith "-" text then negi (number (tail text))
  else number text

let strSplit : String -> String -> [String] = lam between. lam text.
  let width = length between in
  recursive let cut = lam pieces. lam start. lam at.
    if or (eqi width 0) (gti (addi at width) (length text)) then
      snoc pieces (splitAt text start).1
    else if eqString between (subsequence text at width) then
      cut (snoc pieces (subsequence text start (subi at start))) (addi at width) (addi at width)
    else cut pieces start (addi at 1)
  in
  cut [] 0 0

let strReplace : String -> String -> String -> String = lam old. lam new. lam text.
  strJoin new (strSplit old text)

let strTrim : String -> String = lam text.
  let marks = indices (lam letter. not (isWhitespace letter)) text in
  if null marks then "" else subsequence text (head marks) (addi 1 (subi (last marks) (head marks)))
