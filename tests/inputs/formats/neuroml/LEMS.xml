<Lems>
  <Target component="run"/>
  <Include file="Cells.xml"/>
  <Include file="Networks.xml"/>
  <Include file="Simulation.xml"/>
  <Include file="stick.net.nml"/>
  <Simulation id="run" length="60ms" step="0.025ms" target="net">
    <OutputFile id="out" fileName="v.dat"><OutputColumn id="v" quantity="one/0/stick/0/v"/></OutputFile>
  </Simulation>
</Lems>
