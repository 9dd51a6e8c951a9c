// Delays data by CYCLES enabled clock cycles, beside a pipeline of that length.
module vecq_delay #(
    parameter int BITS   = 4,
    parameter int CYCLES = 2
) (
    input  logic            clk,
    input  logic            enable,
    input  logic [BITS-1:0] now,
    output logic [BITS-1:0] later
);
  generate if (CYCLES == 0) begin : direct
    wire unused = &{clk, enable};
    assign later = now;
  end else begin : registered
    logic [CYCLES*BITS-1:0] line;
    wire [(CYCLES+1)*BITS-1:0] taps = {line, now};
    always_ff @(posedge clk) if (enable) line <= taps[CYCLES*BITS-1:0];
    assign later = taps[CYCLES*BITS+:BITS];
  end endgenerate
endmodule
