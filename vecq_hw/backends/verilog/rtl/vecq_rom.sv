// A memory filled from FILE, read in two cycles. The second register keeps a block RAM's slow
// output off the path of the logic that follows.
module vecq_rom #(
    parameter int WORDS = 4,
    parameter int BITS = 8,
    parameter FILE = "",
    parameter int ADDRESS_BITS = vecq::index_bits(WORDS)
) (
    input  logic                    clk,
    input  logic                    enable,
    input  logic [ADDRESS_BITS-1:0] address,
    output logic [        BITS-1:0] word
);
  logic [BITS-1:0] memory[0:WORDS-1];
  logic [BITS-1:0] fetched;

  // Synthesizers elaborate each module with its defaults too, where there is no file.
  generate if (FILE != "") begin : filled
    initial $readmemh(FILE, memory);
    // Simulators only warn of a missing file, and run on without weights. Quartus is the one
    // synthesizer that does not define SYNTHESIS.
`ifndef SYNTHESIS
`ifndef ALTERA_RESERVED_QIS
    int file;
    initial begin
      file = $fopen(FILE, "r");
      if (file == 0) $fatal(1, "FAIL: cannot read %0s. Set the top's MEM to its folder.", FILE);
      else $fclose(file);
    end
`endif
`endif
  end else begin : blank
    initial memory[0] = '0;
  end endgenerate

  always_ff @(posedge clk)
    if (enable) begin
      fetched <= memory[WORDS>1?address : '0];
      word    <= fetched;
    end
endmodule
