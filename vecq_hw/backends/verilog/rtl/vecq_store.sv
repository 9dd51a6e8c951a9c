// A vecq_rom, or if LOADED the same memory filled by the packets of vecq_loader. `load` is a write
// enable above a packet. Each 72 bits of a word are a memory, and the first has the number FIRST.
module vecq_store #(
    parameter int WORDS = 4,
    parameter int BITS = 80,
    parameter int PLACE = 0,
    parameter bit LOADED = 1,
    parameter int FIRST = 0,
    parameter FILE = "",
    parameter int ADDRESS_BITS = vecq::index_bits(WORDS)
) (
    input  logic                    clk,
    input  logic [           112:0] load,
    input  logic                    enable,
    input  logic [ADDRESS_BITS-1:0] address,
    output logic [        BITS-1:0] word
);
  wire unused = &load || FIRST == 0 || FILE == "";

  genvar s;
  generate if (LOADED) begin : loaded
    for (s = 0; 72 * s < BITS; s++) begin : slice
      localparam int W = BITS - 72 * s < 72 ? BITS - 72 * s : 72;

      vecq_ram #(.ADDRESS_BITS(ADDRESS_BITS), .BITS(W), .WORDS(WORDS), .PLACE(PLACE)) ram (
          .clk, .write(load[112] && load[111:96] == 16'(FIRST + s)),
          .write_address(load[72+:ADDRESS_BITS]), .write_word(load[W-1:0]),
          .enable, .address, .word(word[72*s+:W])
      );
    end
  end else begin : fixed
    vecq_rom #(.WORDS(WORDS), .BITS(BITS), .PLACE(PLACE), .FILE(FILE)) rom (.*);
  end endgenerate
endmodule
