// A memory that is read in two cycles. The second register keeps a block RAM's slow output off the
// path of the logic that follows. What is read from an address as it is written is undefined.
//
// It is cut into pieces and slices as PLACE says (see vecq.sv). If it has a FILE, it is read-only,
// and is filled from the files FILE_<piece * slices + slice>.mem.
module vecq_ram #(
    parameter int ADDRESS_BITS = 4,
    parameter int BITS = 8,
    parameter int WORDS = 2 ** ADDRESS_BITS,
    parameter int PLACE = 0,
    parameter FILE = ""
) (
    input  logic                    clk,
    input  logic                    write,
    input  logic [ADDRESS_BITS-1:0] write_address,
    input  logic [        BITS-1:0] write_word,
    input  logic                    enable,
    input  logic [ADDRESS_BITS-1:0] address,
    output logic [        BITS-1:0] word
);
  localparam int P = vecq::piece_bits(PLACE, ADDRESS_BITS);
  localparam int PIECES = (WORDS - 1) / 2 ** P + 1;
  localparam int REST = WORDS - (PIECES - 1) * 2 ** P;
  localparam int S = vecq::slice_bits(PLACE);
  localparam int SLICES = (BITS - 1) / S + 1;

  logic [PIECES*BITS-1:0] fetched, chosen;
  logic [ADDRESS_BITS-1:0] fetched_piece;
  wire unused = &{chosen, fetched_piece};

  genvar p, s;
  generate for (p = 0; p < PIECES; p++) begin : piece
    localparam int DEPTH = p < PIECES - 1 ? 2 ** P : REST > 512 ? 2 ** $clog2(REST) : REST;
    localparam int A = vecq::index_bits(DEPTH);

    for (s = 0; s < SLICES; s++) begin : slice
      localparam int W = s < SLICES - 1 ? S : BITS - s * S;
      localparam NAME = {FILE, "_", vecq::digits(p * SLICES + s)};

      vecq_piece #(
          .WORDS(DEPTH), .BITS(W), .KIND(PLACE / 16), .FILLED(FILE != ""), .FILE({NAME, ".mem"})
      ) array (
          .clk, .write(write && write_address >> P == p), .write_address(write_address[A-1:0]),
          .write_word(write_word[s*S+:W]), .enable, .address(address[A-1:0]),
          .word(fetched[p*BITS+s*S+:W])
      );
    end
  end endgenerate

  always_comb begin
    chosen = fetched;
    for (int b = 0; b < $clog2(PIECES); b++)
      for (int i = 0; i + 2 ** b < PIECES; i += 2 ** (b + 1))
        if (fetched_piece[b]) chosen[i*BITS+:BITS] = chosen[(i+2**b)*BITS+:BITS];
  end

  always_ff @(posedge clk)
    if (enable) begin
      fetched_piece <= address >> P;
      word <= chosen[BITS-1:0];
    end
endmodule
