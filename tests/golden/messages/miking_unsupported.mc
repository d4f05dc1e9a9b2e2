lang Arith
end
