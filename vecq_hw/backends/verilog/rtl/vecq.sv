// Widths and latencies that more than one module needs. Read this file first.
package vecq;
  // The width of an index into `count` things.
  function automatic int index_bits(input int count);
    index_bits = count > 1 ? $clog2(count) : 1;
  endfunction

  // The width of a value once it is written with a sign.
  function automatic int with_sign(input int bits, input bit is_signed);
    with_sign = is_signed ? bits : bits + 1;
  endfunction

  // How many 18-bit multiplier inputs a signed operand takes; all but one carry 17 bits.
  function automatic int pieces(input int bits);
    pieces = bits > 18 ? (bits + 15) / 17 : 1;
  endfunction

  // The latency of vecq_multiply, for operand widths that include a sign.
  function automatic int multiply_cycles(input int a_bits, input int b_bits);
    multiply_cycles = 1 + $clog2(pieces(a_bits)) + $clog2(pieces(b_bits));
  endfunction

  // A memory's PLACE is two hexadecimal digits. The first says where it lies: 0 leaves that to the
  // tool, and 1, 2 and 3 are LUTs, block RAM and UltraRAM. The second, unless it is 0, cuts it into
  // pieces of two to that power words, since Vivado would pad the whole to a power of two.
  function automatic int piece_bits(input int place, input int address_bits);
    piece_bits = place % 16 == 0 || place % 16 > address_bits ? address_bits : place % 16;
  endfunction

  // Pieces are cut into slices of whole blocks, as Vivado refuses a variable of a million bits.
  function automatic int slice_bits(input int place);
    slice_bits = 589824 >> place % 16;
  endfunction

  // A number as four characters of a file name.
  function automatic logic [31:0] digits(input int number);
    digits = "0000" + (number / 1000 << 24) + (number / 100 % 10 << 16) +
        (number / 10 % 10 << 8) + number % 10;
  endfunction
endpackage
