// Receives bytes of 8 data bits, no parity and one stop bit. `valid` lasts one cycle.
module vecq_uart_rx #(
    parameter int BIT_CYCLES = 8
) (
    input  logic clk,
    input  logic rst,
    input  logic rx,
    output logic [7:0] data,
    output logic valid
);
  localparam int W = $clog2(BIT_CYCLES);

  logic [1:0] synchronizer;
  logic [W-1:0] timer;
  logic [3:0] left;  // bits still to sample, the start and stop bits included
  wire level = synchronizer[1];

  always_ff @(posedge clk) begin
    synchronizer <= {synchronizer[0], rx};
    valid <= 1'b0;
    if (rst) left <= '0;
    else if (left == 0) begin
      timer <= W'(BIT_CYCLES / 2 - 1);
      if (!level) left <= 4'd10;
    end else if (timer != 0) timer <= timer - 1'b1;
    else begin
      timer <= W'(BIT_CYCLES - 1);
      left  <= left == 10 && level ? 4'd0 : left - 1'b1;  // a glitch is no start bit
      if (left == 1) valid <= level;
      else data <= {level, data[7:1]};
    end
  end
endmodule
