-- A value that may be absent.

include "bool.mc"

type Option a
con Some : all a. a -> Option a
con None : all a. () -> Option a

let optionMapOrElse = lam absent. lam f. lam option.
  match option with Some value then f value else absent ()

let optionMapOr = lam absent. lam f. lam option.
  match option with Some value then f value else absent

let optionBind = lam option. lam f. optionMapOr (None ()) f option
let optionMap = lam f. lam option. optionBind option (lam value. Some (f value))
let optionJoin = lam nested. optionBind nested (lam inner. inner)
let optionGetOr = lam absent. lam option. optionMapOr absent (lam value. value) option
let optionGetOrElse = lam absent. lam option. optionMapOrElse absent (lam value. value) option
let optionContains = lam option. lam holds. optionMapOr false holds option
let optionIsSome = lam option. optionContains option (lam. true)
let optionIsNone = lam option. not (optionIsSome option)
let optionFilter = lam holds. lam option. if optionContains option holds then option else None ()
let optionOr = lam first. lam second. if optionIsSome first then first else second
let optionOrElse = lam absent. lam option. if optionIsSome option then option else absent ()

let optionZipWith = lam f. lam first. lam second.
  optionBind first (lam value. optionMap (f value) second)

let optionEq = lam same. lam first. lam second.
  optionGetOr (and (optionIsNone first) (optionIsNone second)) (optionZipWith same first second)
