-- Characters. Letters and digits are those of ASCII.

include "seq.mc"

let cmpChar = lam left. lam right. subi (char2int left) (char2int right)
let eqChar = lam left. lam right. eqc left right
let neqChar = lam left. lam right. not (eqc left right)
let ltChar = lam left. lam right. lti (cmpChar left right) 0
let gtChar = lam left. lam right. ltChar right left
let leqChar = lam left. lam right. not (ltChar right left)
let geqChar = lam left. lam right. not (ltChar left right)
let isDigit = lam letter. and (geqChar letter '0') (leqChar letter '9')
let isLowerAlpha = lam letter. and (geqChar letter 'a') (leqChar letter 'z')
let isUpperAlpha = lam letter. and (geqChar letter 'A') (leqChar letter 'Z')
let isAlpha = lam letter. or (isLowerAlpha letter) (isUpperAlpha letter)
let isAlphanum = lam letter. or (isAlpha letter) (isDigit letter)
let isWhitespace = lam letter. seqMem eqc " \t\r\n" letter

let char2upper = lam letter.
  int2char (subi (char2int letter) (if isLowerAlpha letter then 32 else 0))

let char2lower = lam letter.
  int2char (addi (char2int letter) (if isUpperAlpha letter then 32 else 0))
