// Sends bytes of 8 data bits, no parity and one stop bit. It takes `data` when valid and ready.
module vecq_uart_tx #(
    parameter int BIT_CYCLES = 8
) (
    input  logic clk,
    input  logic rst,
    input  logic [7:0] data,
    input  logic valid,
    output logic ready,
    output logic tx
);
  localparam int W = $clog2(BIT_CYCLES);

  logic [W-1:0] timer;
  logic [3:0] left;
  logic [8:0] low = '0;  // inverted, so that the line is idle from configuration on

  assign tx = !low[0];

  always_ff @(posedge clk)
    if (rst) begin
      low   <= '0;
      ready <= 1'b1;
    end else if (ready) begin
      timer <= W'(BIT_CYCLES - 1);
      left  <= 4'd9;
      ready <= !valid;
      if (valid) low <= {~data, 1'b1};
    end else if (timer != 0) timer <= timer - 1'b1;
    else begin
      timer <= W'(BIT_CYCLES - 1);
      left  <= left - 1'b1;
      ready <= left == 0;
      low   <= low >> 1;
    end
endmodule
