// One array of a vecq_ram, read in one cycle. KIND is the first digit of a PLACE (see vecq.sv).
module vecq_piece #(
    parameter int WORDS = 4,
    parameter int BITS = 8,
    parameter int KIND = 0,
    parameter bit FILLED = 0,  // from FILE, and never written
    parameter FILE = "",
    parameter int ADDRESS_BITS = vecq::index_bits(WORDS)
) (
    input  logic                    clk,
    input  logic                    write,
    input  logic [ADDRESS_BITS-1:0] write_address,
    input  logic [        BITS-1:0] write_word,
    input  logic                    enable,
    input  logic [ADDRESS_BITS-1:0] address,
    output logic [        BITS-1:0] word
);
  // Vivado reads ram_style and rom_style. Yosys reads ram_block before those, and fails on a kind of
  // memory that its family lacks, so it hears of LUT RAM and UltraRAM only through two macros.
  /* verilator lint_off WIDTH */
  /* verilator lint_off UNUSED */
  localparam STYLE = KIND == 1 ? "distributed" : KIND == 2 ? "block" : KIND == 3 ? "ultra" : "auto";
`ifdef VECQ_HAS_ULTRARAM
  localparam bit KNOWN = 1;
`elsif VECQ_HAS_LUTRAM
  localparam bit KNOWN = KIND != 3;
`else
  localparam bit KNOWN = KIND == 2;
`endif
  localparam FOR_YOSYS = KIND == 1 && FILLED ? "logic" : KNOWN ? STYLE : "auto";
  /* verilator lint_on UNUSED */
  /* verilator lint_on WIDTH */

  (* ram_block = FOR_YOSYS, ram_style = STYLE, rom_style = STYLE, no_rw_check *)
  logic [BITS-1:0] memory[0:WORDS-1];

  generate if (FILLED) begin : filled
    wire unused = &{write, write_address, write_word};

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
  end else begin : written
    always_ff @(posedge clk) if (write) memory[WORDS>1?write_address : '0] <= write_word;
  end endgenerate

  always_ff @(posedge clk) if (enable) word <= memory[WORDS>1?address : '0];
endmodule
