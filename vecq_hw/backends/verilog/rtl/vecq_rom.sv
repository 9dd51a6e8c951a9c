// A vecq_ram that FILE fills. Synthesizers elaborate each module with its defaults too, where there
// is no file.
module vecq_rom #(
    parameter int WORDS = 4,
    parameter int BITS = 8,
    parameter int PLACE = 0,
    parameter FILE = "",
    parameter int ADDRESS_BITS = vecq::index_bits(WORDS)
) (
    input  logic                    clk,
    input  logic                    enable,
    input  logic [ADDRESS_BITS-1:0] address,
    output logic [        BITS-1:0] word
);
  wire [BITS-1:0] nothing = '0;

  vecq_ram #(.ADDRESS_BITS(ADDRESS_BITS), .BITS(BITS), .WORDS(WORDS), .PLACE(PLACE), .FILE(FILE))
      ram (.write(1'b0), .write_address(address), .write_word(nothing), .*);
endmodule
