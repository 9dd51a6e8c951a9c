// Counts from 0 to COUNT - 1 and starts again. `last` comes straight from a register, so that
// counters chain into loop nests without a long path.
module vecq_counter #(
    parameter int COUNT = 3,
    parameter int BITS  = vecq::index_bits(COUNT)
) (
    input  logic            clk,
    input  logic            rst,
    input  logic            step,
    output logic [BITS-1:0] value,
    output logic            last
);
  generate if (COUNT == 1) begin : still
    wire unused = &{clk, rst, step};
    assign value = '0;
    assign last  = 1'b1;
  end else begin : moving
    always_ff @(posedge clk)
      if (rst || (step && last)) begin
        value <= '0;
        last  <= 1'b0;
      end else if (step) begin
        value <= value + 1'b1;
        last  <= value == BITS'(COUNT - 2);
      end
  end endgenerate
endmodule
