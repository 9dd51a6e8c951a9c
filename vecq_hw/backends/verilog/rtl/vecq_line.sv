// Delays data by CYCLES enabled clock cycles as vecq_delay does, but in a memory if that is long.
module vecq_line #(
    parameter int BITS   = 4,
    parameter int CYCLES = 6,
    parameter int PLACE  = 0
) (
    input  logic            clk,
    input  logic            rst,
    input  logic            enable,
    input  logic [BITS-1:0] now,
    output logic [BITS-1:0] later
);
  generate if (CYCLES <= 3) begin : in_registers
    wire unused = rst || PLACE == 0;
    vecq_delay #(.BITS(BITS), .CYCLES(CYCLES)) registers (.*);
  end else begin : in_ram
    localparam int A = $clog2(CYCLES - 1);
    logic [A-1:0] head, tail;

    vecq_ram #(.ADDRESS_BITS(A), .BITS(BITS), .PLACE(PLACE)) ram (
        .clk, .write(enable), .write_address(head), .write_word(now),
        .enable, .address(tail), .word(later)
    );
    always_ff @(posedge clk)
      if (rst) {head, tail} <= {A'(CYCLES - 2), A'(0)};
      else if (enable) {head, tail} <= {head + 1'b1, tail + 1'b1};
  end endgenerate
endmodule
